"""Nothing in PSS/E's files goes unclassified, and each class is what it says."""

from collections import defaultdict

import pytest

import tdopf_jax as td
from tdopf_jax._cases.psse import census, layouts, rop_file
from tdopf_jax._cases.psse.records import Records
from tdopf_jax._cases.psse.solver_line import SolverOptions
from tdopf_jax._cases.psse.statements import Statement
from tdopf_jax._cases.psse.unit_files import GOVERNOR_FIELDS
from tests.cases.raw_samples import ROP, loaded, raw_text, record
from tests.cases.test_psse_lists import CON, SUB
from tests.cases.test_raw_files import LCC, VSC, station

TABLES = census.RAW | census.ROP | census.INL
FIELDS = {
    **{
        kind: " ".join(by_revision.values()).split() for kind, by_revision in layouts.FIELDS.items()
    },
    **{kind: fields.split() for kind, fields in rop_file.SECTIONS.items()},
    "governor": GOVERNOR_FIELDS,
}
READ_BY_PLACE = {"POINTS", "NPAIRS", "IS", ("impedance correction", "I")}


def test_every_field_is_in_one_class():
    assert TABLES.keys() == FIELDS.keys()
    assert {kind for revision in layouts.REVISIONS for kind in layouts.sections(revision)} < set(
        TABLES
    )
    for kind, fates in TABLES.items():
        assert sorted(" ".join(fates).split()) == sorted(set(FIELDS[kind])), kind
    assert set(SolverOptions._fields) == {
        *census.SOLVER.used.split(),
        *census.SOLVER.refused.split(),
    }


def test_the_used_fields_are_read_and_the_inert_ones_are_not(tmp_path, monkeypatch):
    read = defaultdict(set)
    given = Records.given
    monkeypatch.setattr(
        Records, "given", lambda self, name: read[self.kind].add(name) or given(self, name)
    )
    rop = ROP.replace("1,2\n0\n0\n0\n", "1,2\n0\n0\n1,1,1.8,1,.9,.9,.4\n0\n")
    rop = rop.replace("code\n", "code\n3,1.05,0.95\n")
    loaded(tmp_path, station(coupler=0), rop=rop, inl="1,1,4,1,0,0.05,0\n0\n")
    more = {"dc": LCC, "vsc": VSC, "sections": ["1,4,'&1',1,2"], "facts": [record("S", 7, 0, 1)]}
    loaded(
        tmp_path,
        raw_text(more=more),
        con="CONTINGENCY X\nOPEN LINE FROM BUS 4 TO BUS 1 CKT &1\nEND\nEND",
    )
    for kind, fates in TABLES.items():
        unread = {name for name in fates.used.split() if not {name, (kind, name)} & READ_BY_PLACE}
        assert unread - read[kind] == set(), kind
        assert read[kind] & set(fates.inert.split()) == set(), kind


def test_the_statements_that_are_used_are_those_that_are_looked_for(tmp_path, monkeypatch):
    sought = set()
    has = Statement.has
    monkeypatch.setattr(
        Statement, "has", lambda self, *words: sought.update(words) or has(self, *words)
    )
    loaded(tmp_path, con=CON, sub=SUB, mon="MONITOR BRANCHES IN SUBSYSTEM LOW\nEND\n")
    for fates in census.STATEMENTS.values():
        assert set(fates.used.split()) <= sought and not sought & set(fates.refused.split())


@pytest.mark.parametrize(
    ("kind", "word"),
    [(kind, word) for kind, fates in census.STATEMENTS.items() for word in fates.refused.split()],
)
def test_a_refused_statement_is_named(kind, word, tmp_path):
    files = {"con": "SINGLE BRANCH IN SUBSYSTEM LOW\nEND\n", "sub": SUB}
    files[kind] = {
        "con": f"CONTINGENCY X\n{word} BUS 1\nEND\nEND\n",
        "sub": f"SUBSYSTEM LOW\n{word} BUS 1\nEND\nEND\n",
        "mon": f"MONITOR {word} BUS 1\nEND\n",
    }[kind]
    with pytest.raises(td.InputError, match=f"'{word}' is not understood"):
        list(loaded(tmp_path, **files)[0].outages)
