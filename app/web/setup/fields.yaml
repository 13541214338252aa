# Every field of a protocol, as the console asks for it. `FormField` in fields.py lists the keys.
#
# A field is named by its path in the protocol, with [] for any row of a list. Fields stand in
# groups, in the order in which they are shown, and templates/setup/steps.html places each group.

arms:
  title:
    title: {label: Title}
  trial:
    id:
      label: Short name
      help: For the web address, such as an acronym. It cannot change later. Blank makes one from the title.
      input: {autocapitalize: none}
    capacity:
      label: Number of patients
      help: Enrolment stops at this number. Blank is no limit.
      kind: count
  arm:
    arms[].name: {label: Name of the arm, width: grow, by_step: true}
  share:
    arms[].share:
      {label: Share, kind: number, usual: "1", width: small, input: {inputmode: decimal}, by_step: true}
  optional arms:
    optional_arms:
      label: Arms that not every site or patient can have
      help: Such as a drug that is not stocked everywhere, or is contraindicated for some. One on each line. The enrolment form then asks about each. Once the trial has begun, none can be taken off this list.
      kind: lines
  blinding:
    blinding:
      label: Blinding
      kind: options
      choices:
        open: [Open, A site is told each patient's arm.]
        blinded: [Blinded, "A site gets a code or a kit, and can unblind one patient in an emergency."]
    kits:
      label: Each patient is given a numbered kit
      help: A supplier stocks the sites, and Equipoise picks a kit from the shelf. Without kits, a blinded site needs a pharmacist.
      kind: tick

factors:
  balance:
    balance_sites:
      label: Balance across sites
      help: The arms are balanced within each site and over the whole trial. Equipoise knows each nurse's site, so nobody is asked for it.
      kind: tick
      by_step: true
    history:
      label: Then balance
      kind: options
      when: [balance_sites, ""]
      choices:
        per_site: [Each site by itself, As if each were a separate trial. Small sites can leave the whole trial uneven.]
        pooled: [The whole trial only, One site may get more of one arm.]
  factor:
    covariates[].name: {label: Name of the factor}
    covariates[].type:
      label: Kind
      kind: menu
      choices: {categorical: "Categories, such as sex", continuous: "A number, such as age"}
  categories:
    covariates[].levels:
      {label: Categories, help: One on each line., kind: lines, when: ["covariates[].type", categorical]}
  factor range:
    covariates[].min:
      label: Lowest allowed
      help: A value outside the range is refused.
      kind: number
      when: &number_factor ["covariates[].type", continuous]
    covariates[].max: {label: Highest allowed, kind: number, when: *number_factor}
  bands:
    covariates[].cuts:
      label: Cut points
      help: Minimization, blocks and caps need a number cut into bands. 50, 65 makes three.
      kind: numbers
      when: *number_factor
    covariates[].cut_side:
      label: A value on a cut point is in
      kind: menu
      choices: {upper: "The band above: under 65, and 65 or over", lower: "The band below: 65 or under, and over 65"}
      when: *number_factor
    covariates[].centre:
      label: Centre
      help: With unequal arms, the value at which the arms are compared. Blank uses the patients' mean, as nearly all trials should.
      kind: number
      when: *number_factor
  terms:
    terms:
      label: Products of factors
      help: Balances a curve (Age * Age) or an interaction (Age * Sex) too, under the optimum and Bayesian coins. One on each line.
      kind: terms

# A site's own method has the same fields, under sites[].rule.
method:
  method:
    rule.coin.type:
      label: Method
      kind: options
      choices:
        atkinson: [Optimum biased coin, "Atkinson's method. Balances numbers as they are, with no bands, and is hard to guess."]
        tracking: [Tracking coin, "Balances every pair of arms, under any ratio or adaptive shares, and is hard to guess. It is Equipoise's own form of Atkinson's method."]
        minimization: [Minimization, "Favours the arm that keeps each category most even, with a random element."]
        blocks: [Stratified permuted blocks, Blocks of random size within each combination of categories. Best with few combinations.]
        random: [Simple randomization, "Cannot be guessed, and balances nothing. For large trials."]
        bayes: [Bayesian biased coin, "Balances firmly at first, and comes close to simple randomization as the trial grows."]
        big_stick: [Big stick, "Simple randomization, until one arm leads by a set number of patients."]
        efron: [Efron's biased coin, "Tight balance, but easier to guess."]
        stratified_random: [Simple randomization within strata, "Records each patient's stratum, and balances nothing."]
        doubly_adaptive: [Doubly adaptive coin, "Keeps close to the arms' shares, and ignores the factors."]
        deterministic: [Deterministic, "The best balance, but whoever knows the earlier patients can tell the next arm."]
  block sizes:
    rule.coin.sizes:
      label: Block sizes
      help: Such as 4, 6. Each block takes one of these at random. Each must be a multiple of the sum of the shares. Sites never see them.
      kind: numbers
      when: [rule.coin.type, blocks]
  method settings:
    rule.coin.gamma:
      label: Gamma
      help: "γ sets how long the balancing stays firm: 0.03 is usual, and less balances for longer."
      kind: number
      usual: "0.03"
      when: [rule.coin.type, bayes]
    rule.coin.chance:
      label: Chance of the balancing arm
      help: 0.8 gives the arm that balances best to eight patients in ten. If it is blank, the strength counts instead.
      kind: number
      usual: "0.8"
      when: [rule.coin.type, minimization]
    rule.coin.p:
      label: Strength, p
      help: 0.5 to 1; blank is two thirds. The balancing arm's share is multiplied by p/(1 − p).
      kind: number
      when: [rule.coin.type, efron minimization]
    rule.coin.limit:
      label: Largest lead
      help: The most patients by which one arm may lead, such as 3.
      kind: count
      usual: "3"
      when: [rule.coin.type, big_stick]
    rule.coin.weights:
      label: Weights
      help: A line such as age = 2 makes a factor count double. Blank counts all alike.
      kind: weights
      when: [rule.coin.type, minimization]
    rule.coin.nu:
      label: Nu
      help: How hard an arm is pulled back to its share. Blank is 1.
      kind: number
      when: [rule.coin.type, doubly_adaptive]
    rule.coin.strata:
      label: Strata
      help: The factors to stratify by, one on each line. Blank is all that have categories or bands, and - is none.
      kind: strata
      when: [rule.coin.type, blocks big_stick stratified_random]
    rule.coin.strength:
      label: Strength of the coin
      help: More balances harder, and is easier to guess. Blank is 2.
      kind: number
      when: [rule.coin.type, tracking]
    rule.coin.power:
      label: Power of the coin
      help: More balances harder, and is easier to guess. Usually blank.
      kind: number
      when: [rule.coin.type, atkinson]
  target:
    rule.target.type:
      label: Target
      help: "The share of patients wanted on each arm: fixed, or steered by the outcomes so far."
      kind: menu
      choices:
        fixed: Fixed ratio
        ranked: "Ranked: the arm doing best gets most"
        link: "Link: shares follow the size of the effect"
        rsihr: Fewest failures, for a yes/no outcome (RSIHR)
        thompson: "Bayesian: by each arm's chance of being best"
        neyman: "Most precise: by each arm's spread (Neyman)"
    rule.target.ratio:
      label: Ratio
      help: In the order of the open arms, such as 2:1. Blank is equal.
      kind: numbers
      when: [rule.target.type, fixed]
    rule.target.proportions:
      label: Shares
      help: Best arm first, such as 0.8, 0.2.
      kind: numbers
      when: [rule.target.type, ranked]
    rule.target.tolerance:
      label: Tolerance
      help: Arms within this of each other, divided by √n, tie. Blank is 0.
      kind: number
      when: [rule.target.type, ranked]
    rule.target.scale:
      label: Scale
      help: In the outcome's units. A smaller scale favours the better arm sooner.
      kind: number
      when: [rule.target.type, link]
    rule.target.power:
      label: Power of the chances
      help: 0 keeps the shares equal, and 1 follows the chances of being best. Blank is 0.5.
      kind: number
      when: [rule.target.type, thompson]
    rule.target.control_share:
      label: The control's share
      help: Keeps it fixed, such as at 0.35, while the other arms share the rest. Blank lets it move too.
      kind: number
      when: [rule.target.type, thompson]
    rule.target.floor:
      label: Least share
      help: No arm's share falls below this, such as 0.1.
      kind: number
      when: &adaptive [rule.target.type, ranked link rsihr thompson neyman]
    rule.target.update_every:
      label: Patients between updates
      help: The shares are worked out once for so many patients. Blank is for every patient.
      kind: count
      when: *adaptive
  keeping the ratio:
    rule.target.keep_ratio:
      label: Keep an unequal ratio for every patient (recommended)
      help: Otherwise a patient's chance of each arm depends on when they arrive.
      kind: tick
      usual: "on"
      when: [rule.target.type, fixed]
  finer settings:
    rule.run_in:
      label: Run-in
      help: So many patients are first shared equally. Blank is none, or about ten if outcomes steer.
      kind: count
    rule.regularize:
      label: Regularization
      help: Gives a patient to an arm that has fallen far behind, so that no arm starves.
      kind: menu
      choices: {"": As the target needs, squares: "At patients 4, 9, 16…", always: At every patient, off: Off}
    rule.information:
      label: Visits that count
      help: For an outcome with several visits.
      kind: menu
      choices: {planned: All that are planned, observed: "Those recorded, by cohort"}
    rule.cohort_size:
      label: Cohort size
      help: Patients who enter between one visit and the next.
      kind: count
      when: [rule.information, observed]
    rule.period_centre:
      label: Averaging of visits
      help: How several visits are combined.
      kind: menu
      choices: {weighted: By their information, unweighted: Equal}
  predictability:
    acknowledge_predictable:
      label: I accept that a deterministic method can be predicted
      help: Needed only to run a trial whose method has no random element.
      kind: tick

outcome:
  outcome:
    response.type:
      label: Kind of outcome
      kind: options
      choices:
        binary: [Yes or no, "Such as death by day 28, or remission."]
        continuous: [A number, "Such as a score, or blood pressure."]
        time_to_event: [Time to an event, "Such as survival, or the time to recovery."]
        none: [Not recorded here, "It is kept in another system."]
    response.name: {label: Name of the outcome, when: &recorded [response.type, binary continuous time_to_event]}
    response.unit:
      label: Counted in
      kind: menu
      choices: {days: Days, weeks: Weeks, months: Months, years: Years}
      when: [response.type, time_to_event]
  event words:
    with_event:
      label: Word for when it happens
      help: Such as Yes, or Dead.
      usual: Yes
      when: &yes_or_no [response.type, binary]
      by_step: true
    without_event:
      {label: Word for when it does not, help: "Such as No, or Alive.", usual: No, when: *yes_or_no, by_step: true}
  direction:
    event_is:
      label: Whether it is bad or good when it happens
      kind: options
      choices: {lower: Bad for the patient, higher: Good for the patient}
      when: [response.type, binary time_to_event]
      by_step: true
    response.better:
      label: Better for the patient
      kind: options
      choices: {lower: A lower number, higher: A higher number}
      when: &number [response.type, continuous]
  outcome range:
    response.min:
      {label: Lowest allowed, help: A value outside the range is refused., kind: number, when: *number}
    response.max: {label: Highest allowed, kind: number, when: *number}
  visits:
    response.visits:
      label: Visits
      help: If the outcome is measured more than once, name each visit on a line.
      kind: lines
      when: *number
  correlation:
    response.correlation.type:
      label: Correlation between visits
      help: How alike one patient's values are.
      kind: menu
      choices: {"": "None: one visit", ar1: "Fading with each visit: AR(1)", matrix: A given matrix}
      when: *number
    response.correlation.rho:
      label: Rho
      help: The correlation of one visit with the next, such as 0.3.
      kind: number
      when: [response.correlation.type, ar1]
    response.correlation.matrix:
      label: Matrix
      help: Correlations or covariances, with a row on each line.
      kind: matrix
      when: [response.correlation.type, matrix]
  transform:
    response.transform.type:
      label: Transform
      help: Makes skewed values more symmetric for the analysis.
      kind: menu
      choices: {"": None, log: Logarithm, box_cox: Box–Cox, yeo_johnson: "Yeo–Johnson, which allows negative values"}
      when: *number
    response.transform.lambda:
      label: Lambda
      help: "The power: 0.5 is a square root."
      kind: number
      when: [response.transform.type, box_cox yeo_johnson]
    response.transform.shift:
      label: Added first
      help: To make every value positive. Blank is 0.
      kind: number
      when: [response.transform.type, log box_cox]
  analysis plan:
    response.adjust_for:
      label: Factors to adjust for
      help: One on each line. Blank is all of them, and - is none. The analysis always allows for the site.
      kind: strata
      when: *recorded
    response.primary_visit:
      label: Primary visit
      help: With several visits, the one that the analysis leads with. Blank leads with one effect across them all.
      when: *number
  interim looks:
    interim.spending:
      label: Stopping boundary
      help: It cannot be added or changed once the trial has begun.
      kind: menu
      choices:
        "": "None: no interim looks"
        obrien_fleming: "O'Brien–Fleming: hard to cross early (usual)"
        pocock: "Pocock: about level throughout"
      when: *recorded
    interim.total:
      label: Planned total
      help: Patients with an outcome at the end or, for a time to an event, the events.
      kind: number
      when: &planned [interim.spending, obrien_fleming pocock]
    interim.alpha:
      label: One-sided level
      help: Blank is 0.025.
      kind: number
      when: *planned

eligibility:
  question:
    eligibility[].text: {label: Question, kind: paragraph, width: grow}
    eligibility[].id: {label: Id, input: {autocapitalize: none}}
    eligibility[].expect: {label: Eligible if, kind: yes_no, choices: {"": Yes, no: No}, width: small}
  cap:
    caps[].covariate: {label: Factor, width: grow}
    caps[].level: {label: Category or band, width: grow}
    caps[].most: {label: Most patients, kind: count}
  patient ids:
    patient_ids.format:
      label: Form of an id
      help: Such as AAA-999, where A is a letter and 9 a digit. Blank allows any.
    patient_ids.site_format:
      label: Or a form with the site's number
      help: "Such as #-999, where # is the site's number. That is its id, unless you give it one under Sites."
    patient_ids.unique:
      label: An id is used only once
      kind: menu
      choices: {site: At each site, trial: In the whole trial}

sites:
  site:
    sites[].name: {label: Name, width: grow}
    sites[].id: {label: Id, input: {autocapitalize: none}}
    sites[].time_zone: {label: Time zone, input: {autocapitalize: none, list: zones}}
    sites[].capacity: {label: Capacity, kind: count, width: small}
  site number:
    sites[].number: {label: Number in patients' ids, help: Blank is the site's id.}
  site arms:
    sites[].unavailable_arms:
      label: Arms that it cannot give
      help: One on each line. Each must be listed under Arms as one that not every site can have. A change applies only to new patients.
      kind: lines
  site stock:
    sites[].resupply.trigger: {label: Trigger, help: Blank is the trial's., kind: count}
    sites[].resupply.target: {label: Target, help: Blank is the trial's., kind: count}
  opening:
    open_sites_one_by_one:
      label: Open sites one by one
      help: A new site cannot enrol until you open it, from the overview. Otherwise it can as soon as it is in an active trial.
      kind: tick
  usual zone:
    usual_zone:
      label: Time zone of sites that have none
      help: Such as Europe/London. A site sees its local time beside UTC.
      input: {autocapitalize: none, list: zones}
      by_step: true
  supply:
    low_stock:
      label: Low stock
      help: The supplier is told when a site has only this many kits of an arm. Blank is 2.
      kind: count
    supply.min_shelf_days:
      label: Days of shelf life that a kit must have left
      help: No kit is given that expires sooner, or before the next visit's window closes.
      kind: count
    supply.reserve:
      label: Reserve of each arm
      help: Enrolment stops before a site's last kits are used. They are kept for patients on treatment, and an empty arm could unblind.
      kind: count
    supply.kit_types:
      label: Kit types
      help: Such as strengths or pack sizes, one on each line. Blank if the kits are all alike.
      kind: lines
  resupply:
    supply.resupply.trigger:
      label: Trigger
      help: A shipment is proposed when a site's spare kits would serve only so many new patients on some arm. Blank, with the other two, proposes none.
      kind: count
    supply.resupply.target:
      label: Target
      help: The shipment brings that up to so many.
      kind: count
    supply.resupply.shipping_days:
      label: Days for shipping
      help: From the supplier's approval to the site's shelf. Blank is 7.
      kind: count
  dispensing visit:
    supply.schedule[].visit: {label: Name, width: grow}
    supply.schedule[].day: {label: Day, kind: count, width: small}
    supply.schedule[].window: {label: Window, kind: count, width: small}
    supply.schedule[].kits: {label: Kits, kind: kits}

# What only one of the forms asks for.
one page:
  rehearsal:
    rehearsal: {label: "This is a rehearsal, for practice only", kind: tick}
amendment:
  new arms:
    add_arms:
      label: Arms to add or reopen
      help: One on each line. An unequal ratio must then list every open arm, under Method, Advanced.
      kind: lines
  engine:
    engine: {label: "Adopt the latest engine: the arithmetic that new trials use", kind: tick}

# Parts that have no box of their own. They are named here for the mistakes that concern them.
elsewhere:
  wholes:
    arms: {label: Arms}
    arms[]: {label: Arm}
    control: {label: Control}
    closed_arms: {label: Closed arms}
    close_arms: {label: Arms to close}
    add_levels: {label: Categories to add}
    covariates: {label: Factors}
    covariates[]: {label: Factor}
    rule: {label: Method}
    response: {label: Outcome}
    response.levels: {label: Words for the outcome}
    caps: {label: Caps}
    caps[]: {label: Cap}
    eligibility: {label: Questions}
    eligibility[]: {label: Question}
    patient_ids: {label: Patients' ids}
    sites: {label: Sites}
    sites[]: {label: Site}
    add_sites: {label: New sites}
    add_sites[]: {label: New site}
    supply: {label: Kits}
    supply.schedule: {label: Visits for kits}
    supply.schedule[]: {label: Visit}
