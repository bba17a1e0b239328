import hashlib

from mrstat.study import digest


def test_a_digest_that_was_begun_serves_unless_the_file_has_changed(tmp_path, monkeypatch):
    path, reads, read = tmp_path / "scan", [], digest._read
    monkeypatch.setattr(digest, "_read", lambda own: (read(own), reads.append(own))[0])
    path.write_bytes(content := bytes(range(251)) * 20_000)
    digest.begin_digest(path)
    assert digest.digest_of(path) == hashlib.sha256(content).hexdigest()
    assert reads == [path]
    digest.begin_digest(path)
    path.write_bytes(b"another scan")
    assert digest.digest_of(path) == hashlib.sha256(b"another scan").hexdigest()
