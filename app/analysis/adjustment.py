"""The model's columns with the site held apart, so that no work grows with the number of sites."""

import numpy as np

from app.engine.arrays import Floats, Ints
from app.engine.model import Model
from app.protocol.protocol import SITE, Protocol


class Adjustment:
    """A site that is in a term stays among the columns, of which there are then at most 200."""

    def __init__(self, protocol: Protocol, model: Model) -> None:
        self.whole = self.model = model
        self._site_row: int | None = None
        if protocol.site_is_covariate and not any(SITE in term for term in protocol.terms):
            others = [covariate for covariate in protocol.covariates if covariate.name != SITE]
            self.model = Model(protocol.model_copy(update={"covariates": others}))
            self._site_row = model.position[SITE]

    @property
    def site_columns(self) -> int:
        """How many columns the site would have taken."""
        return 0 if self._site_row is None else self.whole.level_counts[self._site_row] - 1

    def split(self, x: Floats) -> tuple[Floats, Ints]:
        """Patients x, (k, n), as `model` takes them, and their sites: all 0 if none is apart."""
        if self._site_row is None:
            return x, np.zeros(x.shape[1], dtype=np.intp)
        return np.delete(x, self._site_row, axis=0), x[self._site_row].astype(np.intp)

    def columns(self, x: Floats) -> tuple[Floats, Ints]:
        """z, (v, n), measured from the first patient, and the sites."""
        x, site = self.split(x)
        z = self.model.columns(x, x[:, :1]) if len(site) else np.zeros((self.model.width, 0))
        return z, site
