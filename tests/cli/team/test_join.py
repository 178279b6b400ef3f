"""poc join, and invitations as people paste them."""

import textwrap
from dataclasses import replace

import pytest
from click.testing import CliRunner
from pocclient_cli.config import settings
from pocclient_cli.main import main
from pocclient_cli.running import Failure
from pocclient_cli.team.invitation import Invitation, find

ANN = Invitation("ann", "s3cret", "radio.example.org:5061", ("ops", "yard"), "0123abcd" * 8)
LINE = str(ANN)


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("POC_CONFIG", str(tmp_path / "new" / "config.toml"))
    return tmp_path / "new" / "config.toml"


def join(*arguments, status=0, **options):
    arguments = ["join", *map(str, arguments)]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False, **options)
    assert result.exit_code == status, result.stderr
    return result


@pytest.mark.parametrize(
    "pasted",
    [
        f"  {LINE}\r\n",
        f"$ poc join '{LINE}'",
        f"Here you are: “{LINE}”. Call me at 9",
        f"{LINE} and be quick",
        f"<{LINE}>",
        f"[{LINE}]({LINE})",
        f'<a href="{LINE}">{LINE.replace("@", "&#64;")}</a>',
        "\n".join(textwrap.wrap(LINE, 31)),
        textwrap.indent("\n".join(textwrap.wrap(LINE, 40)), "> > "),
        "\u200b".join(LINE).replace("radio", "ra\u00addio"),
        LINE.replace("poc", "Poc").replace("abcd", "ABCD").replace("radio", "RADIO"),
        LINE.replace(":", "："),
    ],
)
def test_an_invitation_is_found_however_it_was_pasted(pasted):
    assert find(pasted) == ANN


def test_any_name_survives_the_line():
    odd = Invitation("zoë", "a b:c@d/e,%", "[2001:db8::1]:1", ("night shift", "a,b"), None)
    assert find(str(odd)) == odd


def test_no_cut_invitation_passes_for_whole():
    for length in range(len(LINE)):
        with pytest.raises(Failure, match=r"cut short|no invitation"):
            find(f"{LINE[:length]} and so on")


@pytest.mark.parametrize(
    ("pasted", "complaint"),
    [
        (f"{LINE}\n{replace(ANN, user='bob')}", "2 invitations"),
        (LINE.replace("5061", "99999"), "damaged"),
        (LINE.replace("s3cret", "s3cret%0Aline"), "damaged"),
        (LINE.replace("radio", 'ra"dio'), "damaged"),
    ],
)
def test_a_bad_invitation_saves_nothing_and_is_not_echoed(config, pasted, complaint):
    said = join(pasted, status=2).stderr
    assert complaint in said and "s3cret" not in said and not config.parent.exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_each_group_becomes_a_channel(config, encoding):
    assert "poc talk yard" in join("-", input=f"Für dich: {LINE}".encode(encoding)).stdout
    ops, yard = settings.Config().channels.values()
    assert [ops.target, yard.target] == [f"sips:{g}@radio.example.org:5061" for g in ANN.groups]
    assert (ops.user, ops.fingerprint) == ("ann", ANN.fingerprint)
    assert ops.password_file.read_text() == "s3cret\n" and "s3cret" not in config.read_text()
    assert {path.stat().st_mode & 0o777 for path in (config, ops.password_file)} == {0o600}


def test_what_the_config_had_stays(config):
    config.parent.mkdir()
    mine = '# Mine.\nname = "Ann"  # Short.\n\n[Channels.OPS]\ntarget = "192.0.2.7"  # At home.\n'
    config.write_text(mine)
    assert "poc talk ops-2" in join(LINE).stdout
    assert config.read_text().startswith(mine)
    assert list(settings.Config().channels) == ["ops", "ops-2", "yard"]


def test_a_later_invitation_renews_the_login_and_keeps_the_member_s_own_settings(config):
    join(LINE)
    config.write_text(config.read_text() + 'mode = "toggle"  # Gloves.\n')
    join(replace(ANN, password="new"))
    said = join(replace(ANN, password=None, groups=("ops",), fingerprint="f" * 64)).stderr
    assert "certificate" in said and "# Gloves." in config.read_text()
    _, yard = settings.Config().channels.values()
    assert (yard.mode, yard.fingerprint) == ("toggle", "f" * 64)
    assert yard.password_file.read_text() == "new\n"


def test_names_from_an_invitation_stay_names(config):
    join(replace(ANN, user="../../x", groups=('a"]\\', "192.0.2.1")))
    channels = settings.Config().channels
    assert list(channels) == ["a", "192-0-2-1"]
    assert channels["a"].password_file.resolve().parent == config.parent / "passwords"


def test_a_broken_config_is_left_alone(config):
    config.parent.mkdir()
    config.write_text("name = Ann")
    assert "line 1" in join(LINE, status=2).stderr
    assert [*config.parent.iterdir()] == [config] and config.read_text() == "name = Ann"
