"""Which roles may use each route. A route that is missing here fails the tests."""

ROLES = ["admin", "site", "monitor", "pharmacist", "statistician"]
T = "/v1/trials/{trial}"
S = T + "/sites/{site}"
P = S + "/patients"

PUBLIC = {
    "/",
    "/healthz",
    "/docs",
    "/docs/oauth2-redirect",
    "/openapi.json",
    "/static-offline-docs",
}
RULES = {
    ("POST", "/v1/trials"): ["admin"],
    ("GET", "/v1/trials"): ROLES,
    ("GET", "/v1/rules"): ROLES,
    ("GET", T): ROLES,
    ("PUT", T): ["admin"],
    ("POST", T + "/activate"): ["admin"],
    ("POST", T + "/tokens"): ["admin"],
    ("POST", P): ["site"],
    ("GET", P): ["site"],
    ("GET", P + "/{patient_id}"): ["site"],
    ("POST", P + "/{patient_id}/responses"): ["site"],
    ("GET", T + "/allocations"): ["statistician"],
    ("GET", T + "/events"): ["monitor", "statistician"],
    ("GET", T + "/protocols"): ["admin", "monitor", "statistician"],
    ("GET", T + "/tokens"): ["admin"],
    ("GET", "/v1/tokens"): ["admin"],
    ("GET", "/v1/events"): ["admin"],
    ("POST", "/v1/tokens/{token_id}/revoke"): ["admin"],
    ("POST", "/v1/tokens/{token_id}/expire"): ["admin"],
    ("POST", T + "/pause"): ["admin"],
    ("POST", T + "/resume"): ["admin"],
    ("POST", T + "/close"): ["admin"],
    ("POST", T + "/amendments"): ["admin"],
    ("POST", S + "/pause"): ["admin"],
    ("POST", S + "/resume"): ["admin"],
    ("POST", S + "/close"): ["admin"],
    ("POST", S + "/manual-allocations"): ["site", "pharmacist"],
    ("GET", S + "/codes/{code}"): ["pharmacist"],
    ("POST", P + "/check"): ["site"],
    ("POST", P + "/{patient_id}/corrections"): ["site"],
    ("POST", P + "/{patient_id}/void"): ["site"],
    ("POST", P + "/{patient_id}/withdraw"): ["site"],
    ("POST", P + "/{patient_id}/unblind"): ["site"],
    ("GET", T + "/report"): ["statistician"],
    ("GET", T + "/report/expected"): ["statistician"],
    ("GET", T + "/analysis"): ["statistician"],
    ("GET", T + "/analysis/qq.svg"): ["statistician"],
    ("POST", T + "/analysis/rerandomization"): ["statistician"],
    ("GET", T + "/audit.csv"): ["statistician"],
    ("GET", T + "/audit.zip"): ["statistician"],
    ("GET", T + "/audit.pdf"): ["monitor", "statistician"],
    ("GET", T + "/verification"): ["monitor", "statistician"],
}
