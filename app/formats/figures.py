"""Saves Matplotlib's figures."""

import io
import warnings

from matplotlib.figure import Figure


def save(figure: Figure, kind: str, dpi: int) -> bytes:
    output = io.BytesIO()
    with warnings.catch_warnings():
        # The warning would quote an arm's name in the log.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(output, format=kind, dpi=dpi)
    return output.getvalue()
