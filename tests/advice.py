"""A watch on every message that any test provokes: it may name no option which its call lacks."""

import functools
import inspect
import re
import sys
import threading

import gkrls_causal
from gkrls_causal.exceptions import GKRLSError
from gkrls_causal.findings.records import Finding

OPTION = re.compile(r"(?<![\w.])([a-z_]{2,})=(?!=)")
# Those of other libraries, and words that only look like options.
FOREIGN = {"bins", "bs", "convert_categoricals", "converged", "decimal", "drop_first", "na_values"}
FOREIGN |= {"null_values", "ordered", "shape", "thousands", "dtype", "levels"}
PUBLIC = {name: getattr(gkrls_causal, name) for name in gkrls_causal.__all__}
PUBLIC |= {name: getattr(gkrls_causal.terms, name) for name in gkrls_causal.terms.__all__}
CALLS = {inspect.unwrap(x).__code__: name for name, x in PUBLIC.items() if inspect.isfunction(x)}
del CALLS[inspect.unwrap(gkrls_causal.load).__code__]  # It quotes the errors of other libraries.


def options_by_name():
    """Of every public function, class and method."""
    found = {}
    for name, member in PUBLIC.items():
        methods = inspect.getmembers(member, inspect.isfunction) if inspect.isclass(member) else []
        for each, function in [(name, member), *methods]:
            if inspect.isfunction(function):
                key = name if each == "__init__" else each
                found.setdefault(key, set()).update(inspect.signature(function).parameters)
    found["gkrls"] |= found["GKRLSRegressor"]
    found["krls"] |= found["KRLS"]
    return found


OPTIONS = options_by_name()


def untrue(message, call, arguments=()):
    """The options that `message` offers in vain. A sentence may offer those of any call that it names."""
    has_model = any(
        isinstance(x, gkrls_causal.GKRLSRegressor | gkrls_causal.GKRLSClassifier) for x in arguments
    )
    own = OPTIONS[call] | FOREIGN | (OPTIONS["gkrls"] if has_model else set())
    found = []
    for sentence in re.split(r"(?<=[^.]\.) ", message):
        named = re.findall(r"\w+(?=\()|[a-z]+_\w+|rlearner", sentence)
        allowed = own.union(*(OPTIONS.get(name, ()) for name in named))
        found += [option for option in OPTION.findall(sentence) if option not in allowed]
    return found


def watch(monkeypatch):
    """Gives a list that fills with untrue advice. The call is the outermost public one in progress."""
    faults = []

    def check(message):
        if not OPTION.search(message):
            return
        frame, outermost = sys._current_frames()[threading.main_thread().ident], None
        while frame is not None:
            if "gkrls_causal" in frame.f_globals.get("__name__", ""):
                outermost = frame if frame.f_code in CALLS or "self" in frame.f_locals else outermost
            frame = frame.f_back
        if outermost is not None and (call := CALLS.get(outermost.f_code)):
            faults.extend((call, x, message) for x in untrue(message, call, outermost.f_locals.values()))

    def watched(cls, position):
        original = cls.__init__

        @functools.wraps(original)
        def __init__(self, *arguments, **options):
            if len(arguments) > position:
                check(str(arguments[position]))
            original(self, *arguments, **options)

        monkeypatch.setattr(cls, "__init__", __init__)

    watched(GKRLSError, 0)
    watched(Finding, 2)
    return faults
