import errno

import pytest

from jaxcis._common.atomic import atomic_write, check_writable


def test_success_replaces_the_file_and_keeps_its_mode_and_links(tmp_path):
    target, link = tmp_path / "fit.json", tmp_path / "link.json"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_write(link) as temporary:
        assert temporary.suffix == ".json"
        temporary.write_text("new")
        assert target.read_text() == "old"
    assert target.read_text() == "new" and target.stat().st_mode & 0o777 == 0o640
    assert link.is_symlink() and sorted(tmp_path.iterdir()) == [target, link]


@pytest.mark.parametrize(
    ("error", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), ValueError)],
)
def test_failure_leaves_everything_as_it_was(tmp_path, error, raised):
    target = tmp_path / "fit.json"
    target.write_text("old")
    with pytest.raises(raised), atomic_write(target) as temporary:
        temporary.write_text("half")
        raise error
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]


def test_check_writable_names_the_obstacle_and_leaves_nothing(tmp_path):
    check_writable(tmp_path / "fit.json")
    for name, message in [("no/fit.json", "does not exist"), ("", "folder"), ("x" * 300, "long")]:
        with pytest.raises(ValueError, match=message):
            check_writable(tmp_path / name)
    assert list(tmp_path.iterdir()) == []
