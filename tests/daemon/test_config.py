import json
import re
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from lsrd.daemon.config import ConfigError
from lsrd.daemon.config_file import load_config, parse_config
from tests.support.commands import lsrd, only_line
from tests.support.config import aggregate, interface, table, tunnel
from tests.support.trio import install_backend

ID = 'router_id = "198.19.0.1"\n'
BASE = ID + interface("eth0")
EXAMPLES = sorted(Path(__file__).parents[2].glob("configs/*.toml"))


def test_a_router_id_and_one_interface_make_a_file():
    config = parse_config(ID + '[[interface]]\nname = "eth0"')
    assert (config.metrics.endpoint, config.ldp.control) == (("127.0.0.1", 9646), "independent")
    (only,) = config.interfaces
    assert (only.ldp, only.rsvp, only.satellite) == (False, False, False)


def test_the_examples_pass_the_check():
    assert len(EXAMPLES) >= 3
    for example in EXAMPLES:
        assert lsrd("check", "-c", example).returncode == 0, example


def test_every_fixed_key_is_taken():
    tables = [
        table("control", socket="/run/lsrd/lsrd.sock"),
        table("metrics", listen="127.0.0.1:9646"),
        table("forwarding", engine="auto"),
        table("sisap", backend="sim", capacity="10Mbit/s"),
        table("ldp", control="Ordered", economy=["203.0.113.0/24"]),
        tunnel(setup_priority=7, hold_priority=7, path=["198.18.1.2"], prefixes=["192.0.2.0/24"]),
        'protection = "none"\nbackup_path = []',
    ]
    config = parse_config(BASE + "".join(tables))
    assert (config.ldp.control, config.tunnels[0].bandwidth) == ("ordered", 2_000_000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (interface("eth0"), "router_id: is required"),
        (ID, "interface: there must be at least one"),
        ('router-id = "198.19.0.1"', 'router-id: unknown key; did you mean "router_id"?'),
        (BASE.replace("198.19.0.1", "198.19.0"), 'router_id: "198.19.0" is not an IPv4 address'),
        (BASE.replace("198.19.0.1", "0.0.0.0"), "router_id: 0.0.0.0 is not an address that"),
        (ID + '[interface]\nname = "a"', "interface: each one is a table under [[interface]]"),
        (BASE + interface("eth1", satelite=True), "interface[1].satelite: unknown key; did you"),
        (BASE + interface("eth1", ldp="yes"), "interface[1].ldp: must be true or false, not text"),
        (BASE + interface("eth0"), 'interface.name: "eth0" is given more than once'),
        (BASE + interface("a b"), 'interface[1].name: "a b" cannot be'),
        (BASE + table("ldp", control="orderd"), 'ldp.control: unknown value "orderd"; did you'),
        (BASE + table("ldp", keepalive_hold="2s"), "ldp.keepalive_hold: must be whole seconds"),
        (BASE + table("metrics", listen="9646"), 'metrics.listen: cannot use "9646"'),
        (BASE + table("forwarding", engine="bpf"), 'forwarding.engine: unknown value "bpf"; did'),
        (BASE + table("forwarding", entries=1), "forwarding.entries: must be from 16"),
        (BASE + table("ldp", economy_keepalive_hold=9), "ldp.economy_keepalive_hold: must be"),
        (BASE + tunnel(dscp=["af44"]), 'tunnel[0].dscp[0]: "af44" is not a DSCP'),
        (BASE + tunnel(dscp=[46]), "tunnel[0].prefixes: is needed with sources or dscp"),
        (BASE + tunnel(inner_labels=[3]), "tunnel[0].inner_labels: 3 is neither"),
        (BASE + tunnel(inner_labels=[16] * 4), "tunnel[0].inner_labels: there can be at most 3"),
        (
            BASE + tunnel(prefixes=["192.0.2.0/24"]) + tunnel("b", prefixes=["192.0.2.0/24"]),
            'tunnel.prefixes: "192.0.2.0/24" is given more than once',
        ),
        (BASE + table("sisap", backend="simm"), 'sisap.backend: "simm" is not installed; did you'),
        (BASE + table("sisap", capacity="1k"), "sisap.capacity: has no room"),
        (BASE + table("sisap", lease=0), "sisap.lease: must be whole seconds from 1s"),
        (BASE + table("sisap.options", delay="1x"), 'sisap.options.delay: unknown unit "x"'),
        (BASE + tunnel(bandwidth="2Mbti/s"), 'tunnel[0].bandwidth: unknown unit "Mbti/s"'),
        (BASE + '[[tunnel]]\nname = "a"', "tunnel[0].to: is required"),
        (BASE + tunnel(to="198.19.0.1"), "tunnel[0].to: is this router's own"),
        (BASE + tunnel(setup_priority=8), "tunnel[0].setup_priority: must be from 0"),
        (BASE + tunnel(setup_priority=1, hold_priority=5), "tunnel[0].hold_priority: 5 is weaker"),
        (
            BASE + tunnel(prefixes=["192.0.2.1/24"]),
            'tunnel[0].prefixes[0]: "192.0.2.1/24" has host',
        ),
        (BASE + tunnel(path="198.18.1.2"), "tunnel[0].path: must be a list"),
        (BASE + tunnel("a\nb"), "tunnel[0].name: must be printable"),
        (BASE + tunnel(protection="1+1"), "tunnel[0].backup_path: "),
        (BASE + tunnel() + tunnel(), 'tunnel.name: "video" is given more than once'),
        (ID + interface("eth0", rsvp=False) + tunnel(), "tunnel: needs an [[interface]] with rsvp"),
        (BASE + "oops", "is not valid TOML"),
    ],
)
def test_an_error_names_its_key_and_cause(text, message):
    with pytest.raises(ValueError, match="^" + re.escape(message)):
        parse_config(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_editors_save_them(tmp_path, encoding):
    file = tmp_path / "lsrd.toml"
    file.write_bytes(f"# Tromsø\n{BASE}".replace("\n", "\r\n").encode(encoding))
    assert load_config(file) == parse_config(BASE)


def test_a_value_in_an_unknown_encoding_is_not_guessed(tmp_path):
    file = tmp_path / "lsrd.toml"
    file.write_bytes((BASE + tunnel("NAME")).replace("NAME", "Tromsø").encode("cp1252"))
    with pytest.raises(ConfigError, match=r"tunnel\[0\].name: is not UTF-8"):
        load_config(file)


@pytest.mark.parametrize("command", ["check", "run"])
def test_the_commands_exit_with_2_and_one_line(tmp_path, command):
    file = tmp_path / "lsrd.toml"
    assert "cannot be read: No such file" in lsrd(command, "-c", file).stderr
    file.write_text(BASE + '"two\\nlines" = 1')
    result = lsrd(command, "-c", file)
    assert result.returncode == 2
    assert only_line(result.stderr).startswith(
        f"lsrd: {file}: interface[0].two\\nlines: unknown key"
    )


def test_a_plugin_that_cannot_be_imported_is_a_configuration_error(tmp_path):
    (tmp_path / "broken.py").write_text("import no_such_module")
    env = install_backend(tmp_path / "site", "broken", "broken:Backend", tmp_path / "broken.py")
    (tmp_path / "lsrd.toml").write_text(BASE + table("sisap", backend="broken"))
    result = lsrd("check", "-c", tmp_path / "lsrd.toml", env=env)
    assert '"broken" failed to load: ModuleNotFoundError' in only_line(result.stderr)


def test_without_a_daemon_the_client_says_so(tmp_path):
    result = lsrd("show", "qids", "--socket", tmp_path / "none.sock")
    assert result.returncode == 1
    assert "no daemon is listening" in only_line(result.stderr)


@pytest.mark.parametrize(
    ("values", "error"),
    [
        ({"name": "ef", "rate": "1M"}, "slack: ef needs one"),
        ({"name": "ef", "slack": "9ms"}, "rate: ef needs one"),
        ({"name": "af1"}, "rate: af1 needs one"),
        ({"name": "CS5", "rate": 0}, "rate: cs5 needs one"),
        ({"name": "af1", "rate": "1M", "bucket": 9}, "bucket: only ef"),
        ({"name": "be", "token_rate": "1M"}, "token_rate: only ef"),
        ({"name": "af11", "rate": "1M"}, 'name: "af11" is not a class; did you mean "af1"'),
    ],
)
def test_table_1_is_enforced(values, error):
    good = aggregate("be") + aggregate("cs6", rate="1M", slack="1s")
    with pytest.raises(ValueError, match=rf"^sisap.class\[2\].{error}"):
        parse_config('router_id = "198.19.0.1"\n' + interface("sat0") + good + aggregate(**values))


def test_rates_and_choices_as_people_write_them():
    def config(rate, choice):
        return parse_config(
            BASE
            + table("sisap", capacity=rate, backend=choice[0])
            + table("ldp", control=choice[1])
        )

    clean = config("10Mbit/s", ("sim", "ordered"))
    for rate in ("10M", "10 Mbps", "10mbit/s", "10000 kbit/s"):
        assert config(rate, ("sim", "Ordered")) == clean
    assert config("10M", ("SIM", "ordered")) == clean


def test_the_published_schema_is_current_and_judges_as_lsrd_does():
    schema = json.loads(lsrd("schema").stdout)
    assert schema == json.loads((EXAMPLES[0].parent / "lsrd.schema.json").read_text())
    Draft202012Validator.check_schema(schema)
    judge = Draft202012Validator(schema)
    key = '[[rsvp.key]]\nid = 1\nsecret = "x"\nstart = "2027-01-31T12:00:00Z"\n'
    good = [file.read_text() for file in EXAMPLES]
    good += [
        BASE
        + key
        + table("ldp", control="Ordered", hello_hold=30)
        + table("sisap", capacity="10 Mbps")
    ]
    for text in good:
        parse_config(text)
        judge.validate(tomllib.loads(text))
    bad = (
        table("ldp", contrl="ordered"),
        table("ldp", control="odd"),
        table("sisap", capacity="fast"),
    )
    assert not any(judge.is_valid(tomllib.loads(BASE + text)) for text in (*bad, "[[tunnel]]"))


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(33 << 20)
    with pytest.raises(ConfigError, match="larger than 32 MiB"):
        load_config(tmp_path / "huge.toml")
