import ismrmrd
import numpy as np
import pytest

from mrstat.formats.header import Header
from mrstat.formats.table_position import check_table_known, table_offset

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
