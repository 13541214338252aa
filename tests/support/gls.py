"""Sends a data set through the live service, and fits the same model with statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.linalg import block_diag

from tests.support.client import ok


def run_trial(trial, patients, effects):
    """Patients are (site, covariates, responses by visit). `effects` are added by arm."""
    rows = []
    for i, (site, covariates, responses) in enumerate(patients):
        arm = ok(trial.enrol(f"P{i}", covariates, site), 201)["arm"]
        for visit, value in responses.items():
            y = value + effects.get(arm, 0)
            ok(trial.respond(f"P{i}", y, visit, site), 201)
            rows.append({"id": i, "site": site, "arm": arm, "visit": visit, "y": y, **covariates})
    return pd.DataFrame(rows)


def arm_effects(protocol, data):
    """Each arm's difference from the first, with AR(1) errors over the visits that were made."""
    response, arms = protocol["response"], protocol["arms"]
    columns = data[["visit", *(covariate["name"] for covariate in protocol["covariates"])]]
    on_arm = pd.DataFrame({arm: data["arm"] == arm for arm in arms[1:]})
    design = sm.add_constant(on_arm.join(pd.get_dummies(columns, drop_first=True)).astype(float))
    times = [each.map(response["visits"].index).to_numpy() for _, each in data.groupby("id").visit]
    blocks = [response["correlation"]["rho"] ** np.abs(t[:, None] - t) for t in times]
    fit = sm.GLS(data["y"], design, sigma=block_diag(*blocks)).fit()
    return {arms[0]: 0.0, **fit.params[arms[1:]].to_dict()}
