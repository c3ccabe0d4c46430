"""What users are told. A sentence that names an argument is worded twice: for Python, and for the command line."""

import logging
from collections.abc import Iterable

LOG = logging.getLogger("torchmm")  # at the level INFO, what a long job has read and is about to do


class Message(str):
    """A string in Python's words, which `+` joins to others without losing its wording `with_flags`."""

    with_flags: str

    def __new__(cls, text: str, with_flags: str | None = None) -> "Message":
        self = super().__new__(cls, text)
        self.with_flags = in_flags(text) if with_flags is None else with_flags
        return self

    def __add__(self, other: str) -> "Message":
        return Message(f"{self}{other}", self.with_flags + in_flags(other))

    def __radd__(self, other: str) -> "Message":
        return Message(f"{other}{self}", in_flags(other) + self.with_flags)


def in_flags(text: object) -> str:
    """A message or an error, in the command's words."""
    if isinstance(text, BaseException) and len(text.args) == 1:
        text = text.args[0]
    return text.with_flags if isinstance(text, Message) else str(text)


def argument(name: str, value: object = ...) -> Message:
    """`bounds=None` or `--bounds none`; with no value, `bounds` or `--bounds`."""
    flag = f"--{name.replace('_', '-')}"
    if value is ...:
        return Message(name, flag)
    if value is True:
        return Message(f"{name}=True", flag)
    if value is None or value is False:
        return Message(f"{name}={value}", f"{flag} none")
    word = f"{value:g}" if isinstance(value, float) else str(value)
    return Message(f"{name}={repr(word) if isinstance(value, str) else word}", f"{flag} {word}")


def joined(separator: str, parts: Iterable[str]) -> Message:
    parts = list(parts)
    return Message(separator.join(parts), separator.join(map(in_flags, parts)))


class Finding(Message):
    """A warning. It reads as one string; `code` names its kind, and `advice` is the part that says what to do."""

    code: str
    advice: str

    @classmethod
    def of(cls, code: str, evidence: str, advice: str) -> "Finding":
        return cls.worded(evidence + " " + advice, code, advice)

    @classmethod
    def worded(cls, text: str, code: str, advice: str) -> "Finding":
        self = cls(text)
        self.code, self.advice = code, advice
        return self

    def after(self, label: str) -> "Finding":
        return self.worded(label + self, self.code, self.advice)


class Refusal(Exception):
    """What was asked cannot be done, and the message says why. Any other exception is a fault of ours."""

    argument: str | None = None  # that is to blame

    def __init__(self, message: str = "", argument: str | None = None) -> None:
        super().__init__(message)
        self.argument = argument


class InputError(Refusal, ValueError):
    pass


class InputTypeError(Refusal, TypeError):
    pass


class TooLarge(Refusal, MemoryError):
    pass


def bad(name: str, fault: str) -> InputError:
    """The error whose message starts with the argument's name."""
    return InputError(f"{name} " + fault, name)
