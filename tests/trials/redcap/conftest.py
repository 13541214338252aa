import pytest

from tests.support.redcap import Linked


@pytest.fixture
def linking(api, store):
    """Makes a trial and its project, not yet linked. No later test's worker finds a link."""
    made = []

    def make(project=None, settings=None, **protocol):
        made.append(Linked(store, api.trial(**protocol), project, **settings or {}))
        return made[-1]

    yield make
    for each in made:
        each.trial.as_admin("POST", "/redcap/remove", {"reason": "The test is over"})


@pytest.fixture
def linked(linking):
    return linking(settings={"responses": {"score": "score"}}).link()
