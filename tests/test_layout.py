from pathlib import Path

import mrstat


def test_no_folder_holds_more_than_twelve_modules():
    folders = [path.parent for path in Path(mrstat.__file__).parent.rglob("__init__.py")]
    sizes = {folder.name: len(list(folder.glob("[!_]*.py"))) for folder in folders}
    assert len(sizes) > 10 and not {name: size for name, size in sizes.items() if size > 12}
