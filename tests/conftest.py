"""A bound that a verified point refutes is a fault, whatever else a test asserts."""

import logging

import pytest


class Refutations(logging.Handler):
    def __init__(self):
        super().__init__()
        self.messages = []

    def emit(self, record):
        if hasattr(record, "refuted_bound"):
            self.messages.append(record.getMessage())


@pytest.fixture(scope="session", autouse=True)
def _refutations():
    """It listens from the start, so that it hears the solves of shared fixtures too."""
    handler = Refutations()
    logging.getLogger("sensbilevel").addHandler(handler)
    yield handler
    logging.getLogger("sensbilevel").removeHandler(handler)


@pytest.fixture(autouse=True)
def refutations(_refutations):
    """The refutations so far. A test that plants a wrong bound takes its own out of this list."""
    yield _refutations.messages
    left = list(_refutations.messages)
    _refutations.messages.clear()
    if left:
        pytest.fail("\n".join(left), pytrace=False)


@pytest.fixture
def add_search(monkeypatch):
    """Put a generator function of the pool at the end of the plan for a continuous problem."""
    from sensbilevel.loop.plans import Step
    from sensbilevel.loop.stage import Search
    from sensbilevel.plan import continuous

    def add(name, function):
        usual = continuous.continuous_steps
        monkeypatch.setattr(
            continuous, "continuous_steps", lambda *given: [*usual(*given), Step(Search(name, function))]
        )

    return add
