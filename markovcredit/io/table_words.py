"""The words that head the rows and columns of transition tables.

Each expression matches a whole heading, in lower case, with nothing between its words and with
"pct" for a percent sign and "n" for a number sign.
"""

WORDS: dict[str, str] = {
    "from": r"(rating|grade|state)?(from|start|initial|origin(al)?|old|prev(ious)?|prior|source"
    r"|begin(ning)?|opening|before)(rating|grade|state)?",
    "to": r"(rating|grade|state)?(to|end(ing)?|final|dest(ination)?|new|next|target|closing|after)"
    r"(rating|grade|state)?",
    "count": r"n|n(o|um|umber)?(of)?(ratings?|issuers|obligors|firms|loans|accounts|obs"
    r"|observations|transitions|outstanding)+\w*|(issuer|obligor|rating|loan|transition)?counts?"
    r"|number|num|freq(uency)?|issuers|obligors|observations|(ratings)?outstanding|(sample|cohort)size",
    "probability": r"(transition|migration)?(p|prob|probability|share|rate|pct|percent(age)?"
    r"|proportion|fraction|value|mean|average)",
    "total": r"(row|column|grand)?(totals?|sum)|all",
    "default": r"chargedoff|chargeoffs?|writtenoff|writeoffs?|loss|bankrupt(cy)?|insolven(t|cy)"
    r"|indefault|defaultrate|dflt|pd|ausfall|d[eé]faut|incumplimiento",
    "segment": r"segment|sector|industry|region|country|portfolio|product|agency|scenario"
    r"|(asset)?class|(cohort|start)?year|cohort|vintage|period|quarter|month|date|time",
    "horizon": r"(time)?(horizon|tenor|term)(in)?(years?|months?|quarters?)?|years|months",
    "statistic": r"stat(istic)?s?|measure|metric",
    "mean": r"mean|average|avg|estimate",
    "deviation": r"sd|se|(std?|standard)(dev(iation)?|err(or)?)?|dev(iation)?|sigma|variance",
    "issuer": r"\w*id|issuer|obligor|borrower|firm|company|loan|account",
    "percent": r"pct|percent(ages?)?",
    "basis points": r"bps?|basispoints",
    "no value": r"na|nan|nm|null|ndiv0",
}
