import tomllib
from pathlib import Path

import mrstat


def test_no_folder_holds_more_than_twelve_modules():
    folders = [path.parent for path in Path(mrstat.__file__).parent.rglob("__init__.py")]
    sizes = {folder.name: len(list(folder.glob("[!_]*.py"))) for folder in folders}
    assert len(sizes) > 10 and not {name: size for name, size in sizes.items() if size > 12}


def test_the_wheel_gets_every_package():
    root = Path(__file__).parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = (path.parent.relative_to(root) for path in (root / "mrstat").rglob("__init__.py"))
    outside = {"mrstat.gadgets", "mrstat.pipelines"}
    assert set(listed) == {".".join(folder.parts) for folder in folders} | outside
