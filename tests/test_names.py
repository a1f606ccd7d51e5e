import ast
from collections import defaultdict

from tests.helpers import CHECKOUT


def test_no_two_classes_of_the_package_share_a_name():
    files_by_name = defaultdict(list)
    for path in (CHECKOUT / "testbed").rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                files_by_name[node.name].append(path.name)
    assert len(files_by_name) > 100
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}
