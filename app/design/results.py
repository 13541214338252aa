"""What a design study found. It holds summaries of the pilot, and no patient's row."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from app.design.settings import DesignSettings
from app.protocol.fields import optional, without_docstring
from app.protocol.protocol import Protocol
from app.protocol.rules import Rule
from app.simulation.output import check_destination, to_json, write_whole
from app.simulation.results import Estimate, MeanPairLoss, Share
from app.simulation.truth import Truth

SUFFIXES = (".html", ".pdf", ".json", ".svg", ".png")
Grid = list[list[float | None]]


class Distribution(BaseModel):
    """Numbers have the five measures, and a categorical variable its `shares`."""

    mean: float | None = None
    sd: float | None = None
    min: float | None = None
    median: float | None = None
    max: float | None = None
    shares: dict[str, float] | None = None


class PilotVariable(BaseModel):
    name: str
    role: Literal["covariate", "candidate", "response"]
    observed: int
    missing: int
    distribution: Distribution
    suggested_cuts: list[float] = Field(description="The value that splits it most evenly.")


class Correlations(BaseModel):
    """Pearson's, by pairs. Levels count as 0, 1, 2 and so on. Null where there is none."""

    names: list[str]
    values: Grid
    pairs: list[list[int]] = Field(description="The patients who have both values.")


class RegressionStep(BaseModel):
    """A variable, as it joins those before it."""

    name: str
    df: int
    f: float | None
    p_value: float | None
    r_squared: float


class Coefficient(BaseModel):
    name: str
    estimate: float
    se: float


class PilotRegression(BaseModel):
    """Least squares for the (transformed) response, on the patients who have every value."""

    patients: int
    steps: list[RegressionStep] = Field(description="Forward selection, least p value first.")
    coefficients: list[Coefficient] = Field(description="With every variable in.")
    residual_sd: float
    normal_quantiles: list[float]
    residual_quantiles: list[float] = Field(description="Standardized, for a QQ plot.")


class PilotSummary(BaseModel):
    rows: int
    complete_rows: int = Field(description="With every covariate.")
    fingerprint: str = Field(description="SHA-256 of the values as read.")
    response_column: str | None
    variables: list[PilotVariable]
    correlations: Correlations
    regression: PilotRegression | None


class SimulatedVariable(BaseModel):
    name: str
    distribution: Distribution
    largest_gap: float = Field(description="Between its distribution function and the pilot's.")


class CorrelationCheck(BaseModel):
    first: str
    second: str
    pilot: float | None
    achieved: float | None


class SimulatedPatients(BaseModel):
    """A large sample of the simulated population, to set beside the pilot."""

    patients: int
    variables: list[SimulatedVariable]
    correlations: list[CorrelationCheck]


class RuleScore(BaseModel):
    """A rule at one size. The measures are null if no trial could estimate its loss."""

    name: str
    rule: Rule
    loss: Estimate
    bias: Estimate
    predictability: Estimate = Field(
        default=Estimate(mean=None, se=None),
        description="At the last patient; for blocks and the big stick, the mean over all.",
    )
    pair_loss: list[MeanPairLoss] = []
    normalized_loss: float | None
    loss_percent: float | None = Field(description="Loss per patient, in percent.")
    bl: float | None
    admissible: bool
    dominated_by: list[str] = Field(
        description="Rules with both less loss and less predictability."
    )
    within_budget: bool | None = Field(description="Null with no budget.")


class GammaFound(BaseModel):
    name: str = Field(description="Of its row among the rules.")
    gamma: float
    reached: bool = Field(description="If false, no γ gives the stated value; this is the nearest.")


class SiteComparison(BaseModel):
    """The sites of one size. A pooled trial has one, for all its sites together."""

    sites: list[str]
    n: int
    rules: list[RuleScore] = Field(description="By BL, least first.")
    recommended: str | None
    reason: str
    gamma: GammaFound | None


class RulePower(BaseModel):
    """The whole trial under one rule, or one for each site, tested as its analysis would be.

    Power and errors are by arm, against the control.
    """

    name: str
    n: int
    is_drafted: bool = Field(default=False, description="Whether these are the protocol's rules.")
    trials: int | None = Field(default=None, description="Simulated for each figure.")
    methods: dict[str, float] = Field(
        default={}, description="The share of the trials that each method of analysis led."
    )
    power: dict[str, Estimate]
    shares: dict[str, Share] = {}
    failures: Estimate | None = Field(description="Bad outcomes, for a binary response.")
    type_i_error: dict[str, Estimate] = Field(description="With equally good arms.")
    type_i_error_with_drift: dict[str, Estimate] = Field(description="Under an adaptive target.")
    patients_spared: float | None = Field(description="The worst arm, beside equal allocation.")


class PlannedLook(BaseModel):
    information: float = Field(description="As a share of the plan's total.")
    boundary: float
    patients: float = Field(description="Enrolled by then, on average.")
    stops: Estimate = Field(description="The chance that this is the first look with a crossing.")
    stops_with_no_effect: Estimate


class InterimDesign(BaseModel):
    """The drafted trial, if it stops as soon as any arm crosses the boundary."""

    looks: list[PlannedLook] = Field(description="The last is the final one, at the trial's end.")
    power: Estimate
    type_i_error: Estimate = Field(description="One-sided, for all the arms together.")
    expected_patients: Estimate
    expected_patients_with_no_effect: Estimate


class PowerPoint(BaseModel):
    n: int
    power: dict[str, Estimate]

    def weakest(self, errors: float = 0) -> float:
        """The least power of any arm, each raised by so many of its standard errors."""
        return min((each.mean or 0) + errors * (each.se or 0) for each in self.power.values())


class SampleSize(BaseModel):
    """The patients that the protocol's own rules need, for every arm that has an effect."""

    power: float = Field(description="As stated.")
    patients: int | None = Field(description="Null if the curve ends short of that power.")
    lower: int | None = Field(description="With `upper`, a 95% range for the simulation's error.")
    upper: int | None
    sizes: dict[str, int] = Field(description="Those patients by site.")
    curve: list[PowerPoint] = Field(description="Smallest first.")


class CoursePoint(BaseModel):
    n: int
    loss: float | None
    normalized_loss: float | None
    bias: float | None
    predictability: float | None = None


class DesignResult(BaseModel):
    """What `design` found: a rule for each site, the scores behind it, and the pilot's summary.

    >>> result.recommended["centre-1"]  # doctest: +SKIP
    >>> [(score.name, score.bl) for score in result.comparisons[0].rules]  # doctest: +SKIP
    """

    model_config = ConfigDict(json_schema_extra=without_docstring)

    title: str
    recommended: dict[str, str | None] = Field(description="The name of a rule, by site.")
    comparisons: list[SiteComparison] = Field(description="Smallest first.")
    course: dict[str, list[CoursePoint]] = Field(description="By rule, as n grows.")
    power: list[RulePower] = optional([], "Present if an effect was stated.")
    sample_size: SampleSize | None = optional(None, "Present if a power was stated.")
    interim: InterimDesign | None = optional(None, "With an effect, if the protocol plans looks.")
    truth: Truth | None = optional(None, "What the power is for.")
    pilot: PilotSummary
    simulated: SimulatedPatients
    notes: list[str]
    protocol: Protocol = Field(description="As studied: with a suggested cut where it had none.")
    settings: DesignSettings
    version: str
    numpy_version: str


def save_design(result: DesignResult, path: str | Path) -> None:
    """Write the report (.pdf, .html), its chart (.svg, .png) or the result (.json).

    >>> save_design(result, "report.pdf")  # doctest: +SKIP
    """
    path = Path(path)
    check_destination(path, SUFFIXES)
    if (kind := path.suffix.lower()[1:]) == "json":
        write_whole(path, to_json(result).encode())
    else:
        from app.design import report  # Drawing takes a second to load.

        write_whole(path, report.render(result, kind))
