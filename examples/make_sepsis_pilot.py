"""Writes sepsis-pilot.csv: 160 synthetic patients, about three in ten of whom die."""

from pathlib import Path

import numpy as np

rng = np.random.default_rng(28)
age = rng.normal(66, 13, 160).clip(18, 99).round()
shock = rng.random(160) < 0.4
died = rng.logistic(size=160) < -1.3 + 0.035 * (age - 66) + 0.9 * shock
rows = [
    f"S{i + 1:03},{age[i]:.0f},{'yes' if shock[i] else 'no'},{'dead' if died[i] else 'alive'}\n"
    for i in range(160)
]
Path(__file__).with_name("sepsis-pilot.csv").write_text("id,age,shock,death\n" + "".join(rows))
