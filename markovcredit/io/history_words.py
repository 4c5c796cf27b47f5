"""The words by which the columns of rating histories are known."""

# Each is matched against whole words, in lower case, with single spaces between them. Those for
# the id, the time and the rating are plain alternatives, in order of preference.
WORDS: dict[str, str] = {
    "id": "id|issuerid|obligorid|customerid|firmid|companyid|issuer|obligor|borrower|customer|"
    "counterparty|corporation|company|firm|entity|name|subject|ptnum|ticker|cusip|isin|gvkey|lei",
    "other id": "loanid|accountid|loan|account|contract|facility|bond|client|debtor|permno|cik|"
    "sovereign|country|bank|kunde|emittent",
    "time": "time|date|ratingdate|actiondate|effectivedate|years|year|datum|t|days|months",
    "rating": "rating|grade|state|newrating|torating|to|ratingsymbol",
    "other rating": "rtg|status|bucket|delinquency|stage|class|new|current|after",
    "previous rating": "from|prev|previous|prior|old|former|last|before|lag|lagged|start|starting|"
    "begin|beginning|opening|initial",
    "next rating": "to|next|new|after|following|lead|end|ending|closing",
    "entry": "from|start|tstart|begin|entry|entered|since|"
    "(prev|previous|prior|last)( rating| action)? (date|time)",
    "end": "to|until|till|thru|stop|tstop|(?<!month )(?<!quarter )(?<!year )(?<!period )end|"
    "enddate",
    "default": r"(is|has)?default(ed|s|flag|date)?|def|dflt|bankrupt\w*|insolven\w+|ausfall\w*|"
    "charged? ?off|writ(e|ten) ?off",
    "exit": r"prepa(id|y|yment)|paid ?off|pay ?off|repaid|withdraw\w+|closed|closure|matured|"
    "exit(ed)?|censor(ed|ing)?",
    "censoring": "censor(ed|ing)?|exit(ed)?",
    "flag": "flag|flg|ind|indicator|dummy|marker|is|has|in|was|y|n|yn|0|1|off|out|occurred",
    "change": r"(up|down)grade\w*|(re|con)?a?f?firm(ed|ation)|unchanged|up|down",
    "period": "period|periode|per|p",
    "unit": "units?",
    "status": "status|event|outcome|action|target",
    "yes": "1|y|yes|true|t|x|ja",
    "no": "0|n|no|false|f|nein|-",
    "missing": r"#?n ?[/.]? ?a\.?|nan|null|none|missing|not available|<na>|-+|\.|\?",
    "agency": "agency|agencies|agentur|rater|cra|nrsro|ecai",
    "agency's name": r"s ?p|s and p|standard (and )?poor\w*|moody\w*|fitch|dbrs|kbra|kroll|"
    "egan jones|jcr|a ?m best",
    "series": "(rating|debt|issue|instrument|security) (type|class|scale|kind)|term|currency|ccy|"
    "seniority|lien|tranche|series|cusip|isin|(instrument|facility|loan|bond|issue|security|"
    "account)(?=$| id| no| number| name)",
    "series' name": r"(long|short) ?term|lt|st|(local|foreign|domestic) currency|[lf]cy?|senior|"
    "subordinated?|(un)?secured",
    "short term": "short( ?term)?|st",
    "count": r"counts?|n|number|freq\w*|prob\w*|p|rate|percent\w*|pct|share|value",
    "remark": r"outlook|watch\w*|trend|reason|comments?|remarks?|notes?|latest|direction",
    "not a time": "past due|dpd|overdue|arrears|delinquent|remaining|maturity|term|birth",
    "years": r"\w*years?\w*|yrs?|y|yyyy|jahre?|ann[eé]es?|a[nñ]os?",
    "quarters": r"\w*quarter\w*|qtrs?|q|quartale?|trimestres?",
    "months": r"\w*month\w*|mn?ths?|mos?|mons?|m|mm|mob|monate?n?|mois|mes(es)?",
    "weeks": r"\w*week\w*|wks?|w|wochen?|semaines?",
    "days": r"\w*days\w*|day|daily|d|dd|tage?n?|jours?|d[ií]as?",
    "hours": r"\w*hours\w*|hour|hrs?|h",
}
