"""The config files, environment variables and shell completion."""

import click
import pytest
from click.testing import CliRunner
from pocclient_cli.config import server_config, settings
from pocclient_cli.main import main
from pocclient_cli.running import Failure

from pocclient import Priority

CONFIG = """\
name = "Zoë"
codec = "pcmu"
volume = 50

[channels.ops]
target = "radio:6000"
codec = "G722"
record = "calls"
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("POC_CONFIG", str(tmp_path / "config.toml"))
    return tmp_path / "config.toml"


def resolve(*arguments, **environment):
    @click.command()
    @click.argument("target")
    @settings.options(settings.ALL)
    def command(target, **_):
        return settings.Config().resolve(target)

    runner = CliRunner(env=environment)
    return runner.invoke(
        command, arguments, standalone_mode=False, catch_exceptions=False
    ).return_value


def test_flags_beat_variables_which_beat_the_channel_and_the_defaults(config):
    config.write_text(CONFIG, "utf-8")
    assert resolve("elsewhere").codec == "pcmu"
    assert resolve("ops").codec == "g722"
    assert resolve("ops", POC_CODEC="amr").codec == "amr"
    values = resolve("OPS", "--codec", "pcma", "--volume", "100", POC_CODEC="amr")
    assert (values.codec, values.volume, values.target) == ("pcma", 100, "radio:6000")
    assert values.record == config.parent / "calls"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_unicode_and_line_end(config, encoding, newline):
    config.write_bytes(CONFIG.replace("\n", newline).encode(encoding))
    assert resolve("ops").name == "Zoë"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("colour = 1", "colour is not a setting. Allowed: user, name"),
        (
            '[channels.a]\ntarget = "x"\ncodec = "mp3"',
            "channels.a.codec is wrong: 'mp3' is not one",
        ),
        ('volume = "loud"', "volume is 'loud', but must be a whole number from 0 to 200"),
        ("tones = 1", "must be true or false"),
        ('key = "q"', "already does something"),
        ("tail = nan", "tail is wrong"),
        ('key = "shift"', "f1 to f12"),
        ("[channels.a]", "channels.a.target is needed"),
        ("channels = 3", "channels must be a table"),
        ('name = "a"\nName = "b"', "is set twice"),
        ("name = Ann", "line 1"),
        ('\nname = "Zoë"', "line 2: this is not UTF-8"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_what_is_allowed(config, text, complaint):
    config.write_bytes(text.encode("cp1252"))
    with pytest.raises(Failure) as error:
        resolve("a")
    assert str(config) in error.value.message and complaint in error.value.message


def test_completion_offers_saved_channels(config):
    config.write_text(CONFIG, "utf-8")
    assert "_POC_COMPLETE" in CliRunner().invoke(main, ["completion", "bash"]).output
    typed = {"_POC_COMPLETE": "bash_complete", "COMP_WORDS": "poc talk o", "COMP_CWORD": "2"}
    assert CliRunner().invoke(main, prog_name="poc", env=typed).output.split() == ["plain,ops"]


USERS = '[users.ann]\npassword = "x"\n[users.bob]\npassword_file = "bob.txt"\n'


def test_the_server_config(tmp_path):
    (tmp_path / "bob.txt").write_text("sécret \r\n", "utf-16")
    (tmp_path / "s.toml").write_text(
        USERS + '[groups.ops]\nmembers = ["ann", "bob"]\ndispatchers = ["ann"]\n'
        'priority = { ann = "High", bob = "listen" }\n'
    )
    directory = server_config.load(tmp_path / "s.toml")
    ann, bob = directory.groups["ops"].members.values()
    assert (ann.max_priority, ann.dispatcher) == (Priority.HIGH, True)
    assert (bob.max_priority, bob.dispatcher) == (Priority.NONE, False)
    assert directory.users["bob"].password == "sécret " and "sécret" not in repr(directory)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "users is needed"),
        ("[users.ann]\npassword = 1234", "users.ann.password is needed"),
        (USERS + '[groups.ops]\nmembers = ["eve"]', "'eve' in the group 'ops' is not a user"),
        (USERS + '[groups.ops]\nmembers = ["ann"]\ndispatchers = ["bob"]', "not among"),
        (USERS + '[groups.ops]\nmembers = "ann"', "list of user names"),
        (USERS + "[groups.ann]", "used twice"),
    ],
)
def test_mistakes_in_the_server_config(tmp_path, text, complaint):
    (tmp_path / "bob.txt").write_text("y")
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(Failure, match=complaint) as error:
        server_config.load(tmp_path / "s.toml")
    assert "1234" not in error.value.message


def test_a_limit_on_recordings_that_are_not_made_is_pointed_out(config):
    config.write_text(CONFIG, "utf-8")
    arguments = ["listen", "127.0.0.1:9", "--raw", "none", "--keep", "30d"]
    assert "without --record" in CliRunner().invoke(main, arguments).stderr
    assert "without --record" not in CliRunner().invoke(main, [*arguments, "--record=r"]).stderr
