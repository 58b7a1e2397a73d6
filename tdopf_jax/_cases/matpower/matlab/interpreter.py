"""Running the statements of a .m file."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopf_jax._cases.columns import INDEX_FUNCTIONS
from tdopf_jax._cases.matpower.matlab.arrays import FUNCTIONS, Arrays, numeric, real, scalar
from tdopf_jax._cases.matpower.matlab.syntax import Fault, LimitFault, Node, parse
from tdopf_jax._errors import InputError

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS["eps"] = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Workspace:
    """The result of running a file."""

    outputs: list[str]
    """The names that the file's function returns."""
    variables: dict[str, Any]
    """Tables are arrays, structs are dicts, and cell arrays are lists of rows."""
    row_lines: dict[str, list[int]]
    """The line of each row of a table, by the table's dotted name, such as `mpc.bus`."""


@dataclass(frozen=True)
class Unevaluated:
    """A field whose statement could not be run. Using it raises the fault."""

    fault: Fault


def run_script(text: str, origin: str, needed: Collection[str] | None = None) -> Workspace:
    """Run the text of a .m file.

    If `needed` names some fields of a struct, a fault in setting any other field does not stop the
    run. That field is left as `Unevaluated`.
    """
    interpreter = _Interpreter(needed)
    try:
        outputs, statements = parse(text)
        with np.errstate(all="ignore"):
            interpreter.run(statements)
    except Fault as fault:
        raise InputError(f"{origin}: line {fault.line or interpreter.line}: {fault}") from None
    except RecursionError:
        raise InputError(
            f"{origin}: line {interpreter.line}: the expression is too long."
        ) from None
    return Workspace(outputs, interpreter.variables, interpreter.row_lines)


def _has_text(row: np.ndarray | list[Node]) -> bool:
    """Whether a row has text. PowerModels' extra tables mix it with numbers in square brackets."""
    return isinstance(row, list) and any(
        entry.kind == "value" and isinstance(entry.parts[0], str) for entry in row
    )


class _Interpreter:
    def __init__(self, needed: Collection[str] | None) -> None:
        self.needed = needed
        self.variables: dict[str, Any] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.arrays = Arrays()
        self.line = 0
        self.ends: list[int] = []
        """What `end` stands for in each index that is being evaluated, the innermost last."""

    def run(self, statements: list[Node]) -> bool:
        """Run the statements in order, and say whether a `return` stopped them."""
        for statement in statements:
            self.line = statement.lines
            match statement.kind:
                case "return":
                    return True
                case "assign":
                    self.assign_or_set_aside(*statement.parts)
                case "unpack":
                    self.unpack(*statement.parts)
                case "define_constants":
                    for constants in INDEX_FUNCTIONS.values():
                        self.variables |= {name: float(v) for name, v in constants.items()}
                case "if":
                    bodies = (body for test, body in statement.parts if self.holds(test))
                    if self.run(next(bodies, [])):
                        return True
        return False

    def holds(self, condition: Node) -> bool:
        value = real(self.evaluate(condition))
        self.arrays.charge(value.size)
        return bool(value.size and value.all())

    def unpack(self, names: list[str], source: Node) -> None:
        """Run a statement such as `[PQ, PV, REF] = idx_bus`."""
        if source.kind == "index" and not source.parts[1]:
            source = source.parts[0]
        if source.kind != "name" or source.parts[0] not in INDEX_FUNCTIONS:
            raise Fault(f"several names can be set only from {', '.join(INDEX_FUNCTIONS)}.")
        values = INDEX_FUNCTIONS[source.parts[0]].values()
        if len(names) > len(values):
            raise Fault(f"{source.parts[0]} gives only {len(values)} values.")
        self.variables |= {name: float(v) for name, v in zip(names, values, strict=False)}

    def assign_or_set_aside(self, target: Node, source: Node) -> None:
        """Run an assignment. If it fails for a field that is not needed, store the fault there."""
        # Find the outermost field: in `mpc.a.b(1) = 0`, that is `mpc.a`.
        field = target
        while field.kind != "name" and field.parts[0].kind != "name":
            field = field.parts[0]
        if self.needed is None or field.kind != "field" or field.parts[1] in self.needed:
            return self.assign(target, source)
        if source.kind == "matrix" and any(map(_has_text, source.parts)):
            source = source._replace(kind="cell")
        try:
            self.assign(target, source)
        except LimitFault:
            raise
        except Fault as fault:
            fault.line = fault.line or self.line
            self.ends.clear()
            struct, _ = self.place(field)
            struct[field.parts[1]] = Unevaluated(fault.with_traceback(None))

    def assign(self, target: Node, source: Node) -> None:
        value = self.evaluate(source)
        if isinstance(value, dict):
            raise Fault("copying a struct is not supported.")
        if isinstance(value, np.ndarray) and source.kind != "value":
            self.arrays.charge(value.size)
            value = value.copy()  # indexed assignment works in place
        indexed = target.kind == "index"
        owner, path = self.place(target.parts[0] if indexed else target)
        name = path.rpartition(".")[2]
        if indexed:
            array = numeric(owner.get(name, np.zeros((0, 0))))
            if numeric(value).dtype != bool:  # a mask stays one while it is given true or false
                array = real(array)
            indices = self.indices(array, target.parts[1])
            if source.kind == "matrix" and not source.parts:  # assigning [] deletes
                value = self.arrays.delete(array, indices)
            else:
                value = self.arrays.store(array, indices, numeric(value))
        else:
            self.row_lines[path] = source.lines or []
        owner[name] = value

    def place(self, target: Node) -> tuple[dict[str, Any], str]:
        """The struct that holds a target, made if need be, and the target's dotted name."""
        if target.kind == "name":
            return self.variables, target.parts[0]
        if target.kind == "field":
            outer, path = self.place(target.parts[0])
            owner = outer.setdefault(path.rpartition(".")[2], {})
            if isinstance(owner, dict):
                return owner, f"{path}.{target.parts[1]}"
        raise Fault("only a name, a field of a struct or part of a table can be assigned to.")

    def indices(self, array: np.ndarray, arguments: list[Node]) -> list[np.ndarray | None]:
        """The values of the indices into `array`, with None for a lone colon."""
        if len(arguments) not in (1, 2):
            raise Fault("a table takes one or two indices.")
        indices = []
        lengths = array.shape if len(arguments) == 2 else (array.size,)
        for argument, length in zip(arguments, lengths, strict=True):
            self.ends.append(length)
            indices.append(None if argument.kind == "all" else numeric(self.evaluate(argument)))
            self.ends.pop()
        return indices

    def evaluate(self, node: Node) -> Any:
        match node.kind, node.parts:
            case "value", (value,):
                return value
            case "name", (name,):
                return self.look_up(name)
            case "field", (owner, name):
                struct = self.evaluate(owner)
                if not isinstance(struct, dict) or name not in struct:
                    raise Fault(f"the field {name!r} is used before it is set.")
                if isinstance(struct[name], Unevaluated):
                    raise struct[name].fault
                return struct[name]
            case "index", (owner, arguments):
                return self.index_or_call(owner, arguments)
            case "transpose", (inner,):
                return numeric(self.evaluate(inner)).T
            case "sign", (sign, inner):
                operand = real(self.evaluate(inner))
                if sign in "~!":
                    return self.arrays.binary("==", real(0.0), operand)
                return self.arrays.binary("*", real(-1.0 if sign == "-" else 1.0), operand)
            case "binary", (operator, left, right):
                return self.arrays.binary(
                    operator, real(self.evaluate(left)), real(self.evaluate(right))
                )
            case "range", bounds:
                return self.arrays.range(*(scalar(self.evaluate(bound)) for bound in bounds))
            case "matrix", rows:
                return self.arrays.stacked(list(map(self.row, rows, node.lines)), node.lines)
            case "cell", rows:
                return [[row] if isinstance(row, str) else self.cells(row) for row in rows]
        raise Fault("':' alone can only be an index.")

    def cells(self, row: np.ndarray | list[Node]) -> list[str | float]:
        if isinstance(row, np.ndarray):
            return row.ravel().tolist()
        values = [self.evaluate(entry) for entry in row]
        return [value if isinstance(value, str) else self.cell_number(value) for value in values]

    def cell_number(self, value: object) -> float:
        if real(value).size != 1:
            raise Fault("a cell array can hold only text and single numbers.")
        return real(value).item()

    def row(self, entries: np.ndarray | list[Node], line: int) -> np.ndarray:
        if isinstance(entries, np.ndarray):
            return entries
        outer = self.line
        self.line = line
        row = self.arrays.beside([numeric(self.evaluate(entry)) for entry in entries], line)
        self.line = outer
        return row

    def look_up(self, name: str) -> Any:
        if name == "end" and self.ends:
            return float(self.ends[-1])
        if name in self.variables:
            return self.variables[name]
        if name in ("true", "false"):
            return np.array([[name == "true"]])
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise Fault(f"{name[:60]!r} is neither a variable set above nor a supported function.")

    def index_or_call(self, owner: Node, arguments: list[Node]) -> np.ndarray:
        name = owner.parts[0] if owner.kind == "name" else ""
        if name in FUNCTIONS and name not in self.variables:
            return self.arrays.call(name, [self.evaluate(argument) for argument in arguments])
        array = numeric(self.evaluate(owner))
        return self.arrays.select(array, self.indices(array, arguments))
