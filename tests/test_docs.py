"""The manual agrees with the code."""

import re
import subprocess
import sys
from pathlib import Path

from msgspec import inspect
from typer.main import get_command

from lsrd.cli.main import app
from lsrd.daemon.config import Config
from lsrd.daemon.tables import TABLES
from lsrd.forwarding.model import Outcome
from lsrd.lab.lsrd import Lsrd
from lsrd.ldp.economy.states import TRANSITIONS
from tests.support.config import interface, table, tunnel
from tests.support.trio import install_backend

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def first_column(name):
    return set(re.findall(r"^\| `([\w.-]+)` \|", page(name), re.MULTILINE))


def keys(kind, prefix=""):
    for field in kind.fields:
        inner = getattr(field.type, "item_type", field.type)
        if isinstance(inner, inspect.StructType):
            yield from keys(inner, f"{prefix}{field.encode_name}.")
        else:
            yield prefix + field.encode_name


def diagram():
    lines = ["stateDiagram-v2", "    [*] --> idle"]
    for state, row in TRANSITIONS.items():
        for target in dict.fromkeys(row.values()):
            events = ", ".join(event for event in row if row[event] is target)
            lines.append(f"    {state} --> {target}: {events}")
    return "\n".join(lines)


def test_every_configuration_key_is_listed():
    assert first_column("configuration") == set(keys(inspect.type_info(Config)))


def test_the_diagram_is_the_state_table():
    assert f"```mermaid\n{diagram()}\n```" in page("es-lsps")


def test_every_outcome_of_a_packet_is_explained():
    assert [kind for kind in Outcome if f"`{kind}`" not in page("forwarding")] == []


def test_every_table_is_listed_with_its_keys(net):
    near, far = net.chain("sat0")
    link = table("[te.link]", **{"from": near.router_id, "to": far.router_id})
    ldp = table("ldp", economy=["0.0.0.0/0"])
    near.start(ldp + link + interface("sat0") + tunnel(to=far.router_id))
    far.start(interface("sat0"))
    net.run(10)
    listed = page("commands").partition("## Tables")[2]
    assert set(re.findall(r"^\| `([\w-]+)` \|", listed, re.MULTILINE)) == set(TABLES)
    for name in TABLES:
        (line,) = re.findall(rf"^\| `{name}` \|(.*)", listed, re.MULTILINE)
        assert set(re.findall(r"`(\w+)`", re.sub(r"\(.*?\)", "", line))) == set(near.show(name)[0])


def test_every_command_and_option_is_listed():
    def commands(group, words):
        for name, command in group.commands.items():
            yield " ".join([*words, name]), command
            if hasattr(command, "commands"):
                yield from commands(command, [*words, name])

    rows = [line for line in (page("commands") + page("remote")).splitlines() if line[:3] == "| `"]
    for name, command in commands(get_command(app), ["lsrd"]):
        own = [row for row in rows if row.startswith(f"| `{name}")]
        text = page("remote") if "modem" in name else " ".join(own) + " --socket"
        options = [each.opts for each in command.params if each.opts[0].startswith("-")]
        assert own and all(any(o.lstrip("-") in text for o in each) for each in options), name


def test_every_event_is_listed():
    source = "".join(file.read_text() for file in ROOT.glob("lsrd/**/*.py"))
    section = page("commands").partition("## Events")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| `\w+` \| ([^|]*)\|", section, re.MULTILINE)
    events = re.findall(r"`(\w+)`", " ".join(cells))
    assert len(events) > 15 and all(f'"{event.removeprefix("qid_")}"' in source for event in events)


def test_every_test_that_a_clause_names_exists():
    named = re.findall(r"`(tests/[\w/]+\.py)(?:::(\w+))?`", page("conformance"))
    assert len(named) > 20
    for file, name in named:
        assert (f"def {name}(" if name else "def ") in (ROOT / file).read_text(), (file, name)


def test_the_example_backend_passes_the_suite_as_the_guide_runs_it(tmp_path):
    source, test = re.findall(r"```python\n(.*?)```", page("backends"), re.DOTALL)
    (tmp_path / "paper_modem.py").write_text(source)
    (tmp_path / "test_paper_modem.py").write_text(test)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:asyncio"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stdout


def test_links_lead_somewhere():
    for file in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", file.read_text()):
            assert (file.parent / target).exists()
            if anchor:
                text = (file.parent / target).read_text().lower()
                assert f"# {anchor.replace('-', ' ')}\n" in re.sub("[+']", "", text)


def test_the_example_backend_runs_and_every_metric_is_listed(lab, tmp_path):
    source = tmp_path / "paper_modem.py"
    source.write_text(re.search(r"```python\n(.*?)```", page("backends"), re.DOTALL)[1])
    env = install_backend(lab.folder / "site", "paper", "paper_modem:PaperModem", source)
    near, far = lab.node("near"), lab.node("far")
    lab.link(near, "sat0", far, "sat0")
    router = Lsrd(near, table("sisap", backend="paper") + interface("sat0"), env).start()
    router.expect("qids", role="signalling")
    served = re.findall(r"^# TYPE (lsrd_\w+)", router.metrics(), re.MULTILINE)
    assert first_column("metrics") == set(served)
