"""`mixid run` names the directive of its unit that hides a file. tests/vm has a real systemd."""

import subprocess
import sys

import pytest

from mixid.cli import main
from mixid_drivers import systemd
from tests.support.namespaces import with_mounts

# As systemd 252 mounts them, and a folder that BindReadOnlyPaths has brought back.
MOUNTS = r"""
100 99 8:1 / / ro,relatime - ext4 /dev/sda1 rw
101 100 8:2 / /home rw,relatime - ext4 /dev/sda2 rw
102 101 0:23 /systemd/inaccessible/dir /home ro,nosuid shared:5 - tmpfs tmpfs rw,mode=755
103 100 0:23 /systemd/inaccessible/dir /srv/top\040secret ro,nosuid - tmpfs tmpfs rw,mode=755
104 100 8:1 /var/tmp/systemd-private-1f-mixid.service-Ab/tmp /var/tmp rw - ext4 /dev/sda1 rw
105 102 8:2 /ann/shown /home/ann/shown ro - ext4 /dev/sda2 rw
"""


@pytest.fixture
def errors_of(tmp_path, monkeypatch, capsys):
    (mounts := tmp_path / "mountinfo").write_text(MOUNTS.lstrip())
    monkeypatch.setattr(systemd, "_MOUNTS", mounts)

    def run(text):
        (config := tmp_path / "mixid.toml").write_text(text)
        assert main(["run", "--config", str(config)]) == 2
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    "key", ["xcp.a2l", "mapping.dbc", "estimator.profile", "mqtt.ca_file", "mqtt.cert_file"]
)
def test_a_file_in_a_home_folder(errors_of, key):
    assert errors_of(f"{key} = '/home/ann/my file'") == (
        f"mixid: {key} /home/ann/my file: the systemd unit's ProtectHome hides /home from the"
        " daemon; use /etc/mixid instead\n"
    )


def test_links_includes_the_settings_and_other_directives(errors_of, tmp_path, capsys):
    (tmp_path / "link").symlink_to("/home/ann/hook")
    (tmp_path / "ecu.a2l").write_text('/include "/home/ann/part.a2l"\n')
    for text, words in [
        ("xcp = { a2l = 'ecu.a2l', key_hook = 'link' }", "link: the systemd unit's ProtectHome"),
        ("xcp.a2l = 'ecu.a2l'", "; the systemd unit's ProtectHome"),
        (
            "storage.folder = '/var/tmp/no/such'",
            "PrivateTmp hides /var/tmp from the daemon; use /var",
        ),
        ("xcp.a2l = '/srv/top secret/a'", "InaccessiblePaths hides /srv/top secret"),
    ]:
        assert words in errors_of(text)
    assert main(["run", "--config", "/home/ann/mixid.toml"]) == 2
    assert "ProtectHome" in capsys.readouterr().err


@pytest.mark.parametrize("path", ["/home/ann/shown/absent.pem", "/homely/absent.pem", "absent.pem"])
def test_a_file_that_is_only_missing_is_not_blamed_on_the_unit(errors_of, path):
    errors = errors_of(f"mqtt.ca_file = '{path}'")
    assert "No such file" in errors and "systemd" not in errors


def test_with_a_real_mount(tmp_path):
    for name in ("systemd-private-1-mixid.service-a/tmp", "shared"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "shared/ecu.a2l").touch()
    (tmp_path / "mixid.toml").write_text("xcp.a2l = 'shared/ecu.a2l'")
    hiding = with_mounts(f"mount --bind {tmp_path}/systemd-private-*/tmp {tmp_path}/shared")
    line = [*hiding, sys.executable, "-m", "mixid", "run", "--config", tmp_path / "mixid.toml"]
    ended = subprocess.run(line, capture_output=True, text=True)
    assert ended.returncode == 2 and f"PrivateTmp hides {tmp_path}/shared" in ended.stderr
