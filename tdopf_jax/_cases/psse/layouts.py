"""The sections of a RAW file and the fields of its records, by revision.

`census.py` says what becomes of each field. A field has one name, whatever a revision calls it.
"""

REVISIONS = range(30, 36)

_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_RATINGS_33 = "RATEA RATEB RATEC"
_RATINGS_34 = f"{_RATINGS_33} " + " ".join(f"RATE{k}" for k in range(4, 13))
_LINE_ENDS = "GI BI GJ BJ ST"
_LOAD = "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER"
_UNIT = "I ID PG QG QT QB VS IREG"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_TRANSFORMER = f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS}"
_TAP = "RMA RMI VMA VMI NTP TAB CR CX"
BLOCKS = range(1, 9)
"""The numbers of a switched shunt's blocks."""
_BLOCKS_30 = " ".join(f"N{k} B{k}" for k in BLOCKS)
_BLOCKS_35 = " ".join(f"S{k} N{k} B{k}" for k in BLOCKS)
_BRIDGE = "I NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC"
_VSC = "I TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"
_FACTS = (
    "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2 VSREF"
)

FIELDS: dict[str, dict[int, str]] = {
    "case": {30: "IC SBASE REV XFRRAT NXFRAT BASFRQ"},
    "bus": {
        30: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
    },
    "load": {
        30: _LOAD,
        32: f"{_LOAD} SCALE INTRPT",
        34: f"{_LOAD} SCALE INTRPT DGENP DGENQ DGENF LOADTYPE",
    },
    "fixed shunt": {30: "I ID STATUS GL BL"},
    "generator": {
        30: f"{_UNIT} {_MACHINE} {_OWNERS} WMOD WPF NREG",
        35: f"{_UNIT} NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
    },
    "branch": {
        30: f"I J CKT R X B {_RATINGS_33} {_LINE_ENDS} LEN {_OWNERS}",
        31: f"I J CKT R X B {_RATINGS_33} {_LINE_ENDS} MET LEN {_OWNERS}",
        34: f"I J CKT R X B NAME {_RATINGS_34} {_LINE_ENDS} MET LEN {_OWNERS}",
    },
    "switching device": {30: f"I J CKT X {_RATINGS_34} ST NSTAT MET STYPE NAME"},
    "transformer": {30: f"{_TRANSFORMER} VECGRP ZCOD"},
    "transformer impedance": {
        30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"
    },
    "winding": {
        30: f"WINDV NOMV ANG {_RATINGS_33} COD CONT {_TAP} CNXA",
        34: f"WINDV NOMV ANG {_RATINGS_34} COD CONT {_TAP} CNXA NREG",
        35: f"WINDV NOMV ANG {_RATINGS_34} COD CONT NREG {_TAP} CNXA",
    },
    "area": {30: "I ISW PDES PTOL NAME"},
    "two-terminal DC": {
        30: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI METER DCVMIN CCCITMX CCCACC"
    },
    "two-terminal converter": {
        30: f"{_BRIDGE} IF IT ID XCAP ND",
        35: f"{_BRIDGE} ND IF IT ID XCAP",
    },
    "VSC DC": {30: f"NAME MDC RDC {_OWNERS}"},
    "VSC converter": {30: f"{_VSC} RMPCT NREG", 35: f"{_VSC} NREG RMPCT"},
    "impedance correction": {30: "I POINTS"},
    "multi-terminal DC": {30: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "multi-section line": {30: "I J ID", 31: "I J ID MET"},
    "zone": {30: "I NAME"},
    "inter-area transfer": {30: "ARFROM ARTO TRID PTRAN"},
    "owner": {30: "I NAME"},
    "FACTS": {30: f"{_FACTS} REMOT MNAME NREG", 35: f"{_FACTS} REMOT NREG MNAME"},
    "switched shunt": {
        30: f"I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS_30}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS_30} NREG",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT {_BLOCKS_35}",
    },
    "GNE": {30: "NAME STATUS"},
    "induction machine": {
        30: "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET H A B D E "
        "RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT"
    },
    "substation": {30: "IS NAME LATI LONG SRG"},
    "substation node": {30: "STATION NI NAME I STATUS VM VA"},
    "substation switch": {30: f"STATION NI NJ CKT NAME TYPE STATUS NSTAT X {_RATINGS_33}"},
    "substation terminal": {30: "STATION I NI TYPE"},
}
"""Each kind of record's fields, under the first revision that has them in that order."""

# Each section, in order, with the revisions that have it.
_SECTIONS = (
    ("bus", REVISIONS),
    ("load", REVISIONS),
    ("fixed shunt", range(31, 36)),
    ("generator", REVISIONS),
    ("branch", REVISIONS),
    ("switching device", range(34, 36)),
    ("transformer", REVISIONS),
    ("area", REVISIONS),
    ("two-terminal DC", REVISIONS),
    ("VSC DC", REVISIONS),
    ("switched shunt", range(30, 31)),
    ("impedance correction", REVISIONS),
    ("multi-terminal DC", REVISIONS),
    ("multi-section line", REVISIONS),
    ("zone", REVISIONS),
    ("inter-area transfer", REVISIONS),
    ("owner", REVISIONS),
    ("FACTS", REVISIONS),
    ("switched shunt", range(31, 36)),
    ("GNE", range(32, 36)),
    ("induction machine", range(33, 36)),
    ("substation", range(34, 36)),
)


def sections(revision: int) -> list[str]:
    return [name for name, revisions in _SECTIONS if revision in revisions]


def columns(kind: str, revision: int) -> list[str]:
    """The names of the fields of one kind of record, in this revision."""
    by_revision = FIELDS[kind]
    latest = max(first for first in by_revision if first <= revision)
    return by_revision[latest].split()
