import pytest

from tests.cli.running import ROOT, run

NAMES = sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))


def test_init_lists_every_example_and_suggests_the_nearest():
    assert [line.split()[0] for line in run("init", "--list").stdout.splitlines()] == NAMES
    assert len(NAMES) >= 8
    assert "Did you mean 'zigzag'" in run("init", "zigzog", status=2).stderr


@pytest.mark.parametrize("name", NAMES)
def test_each_example_passes_its_check_from_any_folder(name):
    result = run("study", "-", "--check", input=run("init", name).stdout)
    assert "Check passed" in result.stderr
    assert "round-off" not in result.stderr
