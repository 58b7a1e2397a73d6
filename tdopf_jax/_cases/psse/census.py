"""Every field and statement of PSS/E's files, by what becomes of it here.

- `used`: it is read, and can change an answer.
- `inert`: it cannot change a balanced power flow or a dispatch. It is a label, a solver's setting,
  or data for faults, dynamics or accounts.
- `refused`: it matters only to equipment or a control that is not modelled. A case is refused if
  that is in use, or a dispatch is if it is in a .rop file.
- `held`: it would let PSS/E adjust something that stays as saved here. A warning says so.
"""

from typing import NamedTuple

from tdopf_jax._cases.psse.layouts import BLOCKS


class Fates(NamedTuple):
    """The fields of one kind of record, as names with spaces between them."""

    used: str = ""
    inert: str = ""
    refused: str = ""
    held: str = ""


_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_RATINGS = "RATEA RATEB RATEC"
_FURTHER_RATINGS = " ".join(f"RATE{k}" for k in range(4, 13))
"""No study can choose these."""
_BLOCKS = " ".join(f"S{k} N{k} B{k}" for k in BLOCKS)
_COST_OF_MOVING = "COST CTYP CTBL"

RAW = {
    "case": Fates("SBASE REV XFRRAT NXFRAT", inert="BASFRQ", refused="IC"),
    "bus": Fates("I NAME BASKV IDE GL BL AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO"),
    "load": Fates(
        "I ID STATUS PL QL IP IQ YP YQ SCALE DGENP DGENQ DGENF",
        inert="AREA ZONE OWNER INTRPT LOADTYPE",
    ),
    "fixed shunt": Fates("I ID STATUS GL BL"),
    # NREG and ND name a node, which differs from its bus only if open switches have split that.
    "generator": Fates(
        "I ID PG QG QT QB VS IREG MBASE STAT RMPCT PT PB WMOD WPF BASLOD",
        inert=f"ZR ZX RT XT GTAP {_OWNERS}",
        refused="NREG",
    ),
    "branch": Fates(
        f"I J CKT R X B {_RATINGS} GI BI GJ BJ ST",
        inert=f"NAME MET LEN {_OWNERS} {_FURTHER_RATINGS}",
    ),
    "switching device": Fates(
        f"I J CKT X {_RATINGS} ST", inert=f"NSTAT MET STYPE NAME {_FURTHER_RATINGS}"
    ),
    "transformer": Fates(
        "I J K CKT CW CZ CM MAG1 MAG2 STAT ZCOD", inert=f"NMETR NAME VECGRP {_OWNERS}"
    ),
    "transformer impedance": Fates(
        "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1", inert="VMSTAR ANSTAR"
    ),
    "winding": Fates(
        f"WINDV NOMV ANG {_RATINGS} COD CONT RMA RMI VMA VMI NTP TAB CR CX",
        inert=_FURTHER_RATINGS,
        refused="CNXA NREG",
    ),
    "area": Fates(inert="I NAME", refused="ISW PDES PTOL"),
    "two-terminal DC": Fates(
        "NAME MDC RDC SETVL VSCHD RCOMP",
        inert="METER DCVMIN CCCITMX CCCACC",
        refused="VCMOD DELTI",
    ),
    "two-terminal converter": Fates(
        "I NB ANMX ANMN RC XC EBAS TR TAP", refused="IC ND XCAP", held="TMX TMN STP IF IT ID"
    ),
    "VSC DC": Fates("NAME MDC RDC", inert=_OWNERS),
    "VSC converter": Fates(
        "I TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX MAXQ MINQ REMOT RMPCT",
        refused="NREG",
        held="PWF",
    ),
    "impedance correction": Fates("I POINTS"),
    "multi-terminal DC": Fates(refused="NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"),
    "multi-section line": Fates("I J ID", inert="MET"),
    "zone": Fates(inert="I NAME"),
    "inter-area transfer": Fates(inert="ARFROM ARTO TRID PTRAN"),
    "owner": Fates(inert="I NAME"),
    "FACTS": Fates(
        "NAME I J MODE VSET SHMX IMX RMPCT SET1 SET2 REMOT",
        inert="LINX OWNER",
        refused="PDES QDES TRMX VTMN VTMX VSMX VSREF MNAME NREG",
    ),
    "switched shunt": Fates(
        f"I ID MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS}", refused="NREG"
    ),
    "GNE": Fates(refused="NAME STATUS"),
    # A machine of a standard design, or one that saturates, takes its MVAr from the saved voltages.
    "induction machine": Fates(
        "I ID STAT DCODE BCODE MBASE RATEKV PCODE PSET RA XA XM R1 X1 R2 X2 X3 SE1 SE2 IA1 IA2",
        inert="AREA ZONE OWNER TCODE H A B D E",
        refused="SCODE E1 E2 XAMULT",
    ),
    "substation": Fates("IS", inert="NAME LATI LONG SRG"),
    "substation node": Fates("STATION NI I STATUS VM VA", inert="NAME"),
    "substation switch": Fates(
        "STATION NI NJ STATUS", inert="CKT NAME TYPE NSTAT X", held=_RATINGS
    ),
    "substation terminal": Fates("STATION I NI TYPE"),
}

SOLVER = Fates(
    "ACTAPS SWSHNT VARLIM", inert="FLATST NONDIV", refused="AREAIN PHSHFT", held="DCTAPS"
)
"""The options on the SOLVER line. The other system-wide lines are inert."""

ROP = {
    "bus voltage constraint": Fates("I VNMAX VNMIN VEMAX VEMIN LTYP", held="SLPEN"),
    "adjustable bus shunt": Fates(refused="BINIT STATUS", held=f"I ID BMAX BMIN {_COST_OF_MOVING}"),
    "bus load": Fates(held="I ID TABLE"),
    "adjustable bus load": Fates(
        refused="LM STATUS", held=f"TABLE LMMAX LMMIN LR LRMAX LRMIN {_COST_OF_MOVING}"
    ),
    "generator dispatch": Fates("I ID TABLE", refused="DISP"),
    "dispatch table": Fates("TABLE PMAX PMIN FUELCOST CTYP STATUS CTBL"),
    "generator reserve": Fates("I ID RAMP RTMWMAX"),
    "reactive capability": Fates("I ID XD ISMAX PFLAG PFLEAD QLIMIT STATUS"),
    "adjustable reactance": Fates(
        refused="XMLT STATUS", held=f"I J CKT XMLTMAX XMLTMIN {_COST_OF_MOVING}"
    ),
    "piecewise-linear cost": Fates("TABLE NPAIRS", inert="LABEL"),
    "piecewise-quadratic cost": Fates("TABLE COST NPAIRS", inert="LABEL"),
    "polynomial cost": Fates("TABLE COST COSTLIN COSTQUAD", inert="LABEL", refused="COSTEXP EXPN"),
    "period reserve": Fates("RESERVE PERIOD STATUS", inert="NUMBER"),
    "branch flow constraint": Fates(
        "I J K CKT FMAX FMIN EFMAX EFMIN FTYP LTYP", inert="ID", held="SLPEN"
    ),
    "interface flow": Fates("LABEL FMAX FMIN FTYP LTYP", inert="NUMBER", held="SLPEN"),
    "linear constraint": Fates(refused="NUMBER LABEL EQMAX EQMIN"),
    "DC line constraint": Fates(refused="NAME"),
}

INL = {"governor": Fates("I ID R", inert="H D", held="PMAX PMIN")}

_ANYWHERE = "COM BUSNUMBERS BUSNAMES"
STATEMENTS = {
    "con": Fates(
        "CONTINGENCY SINGLE DOUBLE SKIP END OPEN TRIP DISCONNECT REMOVE BLOCK SET CHANGE ALTER "
        "MODIFY INCREASE RAISE DECREASE REDUCE MOVE",
        inert=_ANYWHERE,
        refused="CLOSE ADD DISPATCH PARALLEL BUSDOUBLE DEFAULT INCLUDE",
    ),
    "sub": Fates(
        "SUBSYSTEM SYSTEM JOIN SKIP END BUS BUSES AREA AREAS ZONE ZONES OWNER OWNERS KV KVRANGE",
        inert=f"{_ANYWHERE} PARTICIPATE",
        refused="SCALE INCLUDE",
    ),
    "mon": Fates(
        "MONITOR ALL BRANCHES LINES BREAKERS TIES BRANCH LINE VOLTAGE INTERFACE END",
        inert=_ANYWHERE,
        refused="FLOWGATE ANGLE INCLUDE",
    ),
}
"""The words that a statement can begin with. Any that is not listed is refused too, by its line."""
