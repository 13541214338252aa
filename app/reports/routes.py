"""Routes for reports, analysis, audit downloads and verification."""

from typing import Annotated

from fastapi import Query, Response
from pydantic import Field

from app.access.guard import Auditor, Statistician, guarded_router
from app.analysis.estimate_results import Analysis, Covariates
from app.analysis.estimates import NoResponse
from app.analysis.expected_ranges import Expected
from app.analysis.monitoring import Report
from app.analysis.rerandomization_test import NothingToTest, Rerandomization, RerandomizationRequest
from app.audit.replay import Verdict
from app.http.files import download, sends
from app.http.parameters import TRIAL
from app.http.problems import documented
from app.reports import tasks
from app.reports.service import TheReports
from app.trials.patients.listings import Finding, Selection
from app.trials.patients.routes import AtOneSite, Search

router = guarded_router("Reports")
patients_router = guarded_router("Patients")
Points = Annotated[int, Query(ge=1, le=1000, description="The most points in each course.")]
Rho = Annotated[float | None, Query(ge=-0.99, le=0.99, description="Use this, not an estimate.")]
WhichCovariates = Annotated[Covariates, Query(description="As corrected, or as randomized.")]
Replicates = Annotated[int, Query(ge=1, le=10_000)]
Seed = Annotated[int, Query(ge=0, le=2**53, description="Of the reruns, not the trial.")]
Receipt = Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$")]


@router.get(f"{TRIAL}/report")
async def read_report(_: Statistician, reports: TheReports, points: Points = 200) -> Report:
    """Loss, bias, arm counts and covariate balance, by site and overall, and against n."""
    return await reports.report(points)


@router.get(f"{TRIAL}/report/expected")
async def read_expected_ranges(
    _: Statistician, reports: TheReports, points: Points = 200
) -> Expected:
    """The ranges of loss and bias under the trial's rule and under complete randomization."""
    return await reports.run(tasks.expected, points)


@router.get(f"{TRIAL}/analysis", responses=documented(NoResponse))
async def read_analysis(
    _: Statistician,
    reports: TheReports,
    level: Annotated[float, Query(ge=0.5, le=0.9999, description="Of the intervals.")] = 0.95,
    rho: Rho = None,
    covariates: WhichCovariates = "corrected",
    at: Annotated[
        float | None, Query(ge=0, le=1e12, description="Read each survival curve at this time.")
    ] = None,
) -> Analysis:
    """Covariate-adjusted differences between arms, by site and pooled with site effects."""
    return await reports.run(tasks.analyse, level, rho, covariates, at)


@router.get(f"{TRIAL}/analysis.pdf", **sends("pdf", NoResponse))
async def download_analysis_pdf(
    _: Statistician, reports: TheReports, rho: Rho = None, covariates: WhichCovariates = "corrected"
) -> Response:
    """The pooled analysis with 95% intervals, its method, and why that method was chosen."""
    content = await reports.run(tasks.analysis_pdf, rho, covariates)
    return download(reports.trial_id, "analysis.pdf", content)


@router.get(f"{TRIAL}/analysis/qq.svg", **sends("svg", NoResponse))
async def download_qq_plot(
    _: Statistician, reports: TheReports, rho: Rho = None, covariates: WhichCovariates = "corrected"
) -> Response:
    """The normal QQ plot of the pooled analysis's residuals."""
    plots = (await reports.run(tasks.analyse_with_plots, rho, covariates))[1]
    return download(reports.trial_id, "qq.svg", plots["qq"])


@router.get(f"{TRIAL}/analysis/forest.svg", **sends("svg", NoResponse))
async def download_forest_plot(
    _: Statistician, reports: TheReports, rho: Rho = None, covariates: WhichCovariates = "corrected"
) -> Response:
    """The pooled comparisons against the control, with their 95% intervals."""
    plots = (await reports.run(tasks.analyse_with_plots, rho, covariates))[1]
    return download(reports.trial_id, "forest.svg", plots["forest"])


@router.get(f"{TRIAL}/analysis/rerandomized.csv", **sends("csv", NothingToTest))
async def download_rerandomized_sequences(
    _: Statistician, reports: TheReports, replicates: Replicates = 1999, seed: Seed = 1
) -> Response:
    """The arms of the re-randomization test's reruns, for a test of your own: a column for each."""
    content = await reports.run(tasks.sequences_csv, replicates, seed)
    return download(reports.trial_id, "rerandomized.csv", content)


@router.post(f"{TRIAL}/analysis/rerandomization", responses=documented(NothingToTest))
async def run_rerandomization_test(
    _: Statistician, reports: TheReports, body: RerandomizationRequest | None = None
) -> Rerandomization:
    """Test for no difference between arms by rerunning the trial's rule on its own patients."""
    body = body or RerandomizationRequest()
    return await reports.run(tasks.rerandomize, body.replicates, body.seed)


@router.get(f"{TRIAL}/audit.pdf", **sends("pdf"))
async def download_audit_pdf(_: Auditor, reports: TheReports) -> Response:
    """The report for an inspector. A monitor gets the blinded copy."""
    return download(reports.trial_id, "audit.pdf", await reports.audit_file("audit.pdf"))


@router.get(f"{TRIAL}/audit.csv", **sends("csv"))
async def download_audit_csv(_: Statistician, reports: TheReports) -> Response:
    """A row for each allocation."""
    return download(reports.trial_id, "audit.csv", await reports.audit_file("audit.csv"))


@router.get(f"{TRIAL}/audit.zip", **sends("zip"))
async def download_audit_bundle(_: Statistician, reports: TheReports) -> Response:
    """The bundle that `equipoise verify` replays. It holds the seed once the trial is closed."""
    return download(reports.trial_id, "audit.zip", await reports.audit_file("audit.zip"))


@patients_router.get(f"{TRIAL}/patients.csv", **sends("csv"))
async def download_blinded_patients(
    _: Auditor,
    reports: TheReports,
    site: AtOneSite = None,
    only: Finding | None = None,
    search: Search = "",
) -> Response:
    """The blinded list of patients, for a spreadsheet."""
    content = await reports.run(tasks.patients_csv, Selection(site, only, search))
    return download(reports.trial_id, "patients.csv", content)


@router.get(f"{TRIAL}/verification")
async def verify_trial(
    _: Auditor,
    reports: TheReports,
    receipt: Annotated[list[Receipt] | None, Query(description="Must be in the chain.")] = None,
) -> Verdict:
    """Replay the trial as the database holds it. The reply is 200 either way: read `holds`."""
    receipts = [each.lower() for each in receipt or ()]
    return await reports.verify(receipts)
