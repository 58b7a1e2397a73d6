"""Errors in a command's own terms: the library names Python's arguments, not the options."""

import inspect
import re
import traceback
from collections.abc import Callable, Mapping
from typing import Any

from tdopf_jax._errors import InputError

_FILE_READERS = {"load_case", "load_study", "read_scenarios", "read_run"}
_OTHER_NAMES = {"ambient": "air", "outage": "outages", "store": "stored", "table": "tables"}
"""What the library also calls an option."""


def in_command_terms(
    error: InputError, command: Callable[..., None], values: Mapping[str, Any]
) -> str:
    """The message, naming the option that it is about. `values` are the command's arguments."""
    message = str(error)
    frames = traceback.walk_tb(error.__traceback__)
    if any(frame.f_code.co_name in _FILE_READERS for frame, _ in frames):
        return message  # it names the file's own keys
    options = {
        name: parameter.default
        for place, (name, parameter) in enumerate(inspect.signature(command).parameters.items())
        if place or parameter.default is not parameter.empty  # only the first is positional
    }
    if message.startswith("Cannot resume"):
        for name in options:
            setting = rf"(?<=[:;] )(?:heat/)?{_spellings(name)}(?= was | differs)"
            message = re.sub(setting, _flag(name), message)
        return message

    typed = [name for name, default in options.items() if values[name] not in (default, [], ())]
    # A name such as `start` or `rise` is an ordinary word too, unless it is the message's subject.
    names = "|".join(_spellings(name) for name in options)
    subject = re.match(rf"(?:The |Unknown )?(?:{names})(?: \+ (?:{names}))*(?= )", message)
    if subject and any(re.search(rf"\b{_spellings(name)}\b", subject[0]) for name in typed):
        named = subject[0].removeprefix("The ")
        for name in options:
            named = re.sub(rf"(?<![\w-]){_spellings(name)}(?![\w-])", _flag(name), named)
        return re.sub(r"^(\S+) are ", r"\1 takes ", named + message[subject.end() :])
    if not re.search(r"(?<![\w-])--[a-z]", message):
        about = [name for name in typed if _quotes(message, values[name])]
        if len(about) == 1:
            return f"{_flag(about[0])}: {message}"
    return message


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _spellings(name: str) -> str:
    return f"(?:{name.replace('_', '[_ ]')}|{_OTHER_NAMES.get(name, name)})"


def _quotes(message: str, value: Any) -> bool:
    """Whether the message repeats what was typed. A file's name speaks for itself."""
    if isinstance(value, list | tuple):
        return any(_quotes(message, each) for each in value)
    if isinstance(value, str):
        words = (re.escape(word.strip()) for word in value.split(",") if word.strip())
        return any(re.search(rf"(?<![\w-]){word}(?![\w-])", message) for word in words)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return message.endswith((f"not {value}.", f"not {value:g}.")) or message.startswith(f"{value} ")
