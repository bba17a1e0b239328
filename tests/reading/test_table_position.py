import ismrmrd
import nibabel
import numpy as np
import peers
import pytest
from helpers import load, read_series

from mrstat.data.header import Header
from mrstat.reading.readouts.table_position import check_table_known, table_offset

MOVED = "<relativeTablePosition><x>0</x><y>2</y><z>-75.5</z></relativeTablePosition>"


@pytest.mark.parametrize(
    ("element", "table", "offset", "warnings"),
    [(MOVED, -1e6, (0, 0.002, -0.0755), 0), ("", 0, (0, 0, 0), 0), ("", -1e6, (0, 0, 0), 1)],
)
def test_offset_is_read_or_said_to_be_unknown(element, table, offset, warnings):
    header = Header(f"<a><measurementInformation>{element}</measurementInformation></a>")
    line, said = ismrmrd.Acquisition(), []
    line.patient_table_position[2] = table
    check_table_known(header, line, said.append)
    np.testing.assert_allclose(table_offset(header), offset)
    assert len(said) == warnings


def test_saved_maps_move_with_the_table_and_inline_images_do_not(tubes_file, tmp_path):
    xml, lines = load(tubes_file)
    xml = xml.replace("</measurementInformation>", MOVED + "</measurementInformation>")
    with peers.serving(tmp_path) as port:
        reply = peers.exchange(port, peers.sized(3, xml), peers.data(lines), peers.CLOSE)
    corner = np.array([-112, -110, -75.5])
    np.testing.assert_allclose(read_series(tmp_path)["T1"][0].ImagePositionPatient, corner)
    affine = nibabel.load(next(tmp_path.rglob("*T1map.nii.gz"))).affine
    np.testing.assert_allclose(affine[:3, 3], corner * [-1, -1, 1])
    assert tuple(reply.images[0].position) == (0, 0, 0)
