"""The words that stand in the report for the names of columns and quantities."""

from __future__ import annotations

import re

_WORDS = {
    "n": "persons",
    "se": "standard error",
    "sd": "SD",
    "df": "degrees of freedom",
    "lower": "90% interval, from",
    "upper": "to",
    "p_value": "p-value",
    "eta2": "η²",
    "rmsd": "root mean square difference",
    "by": "split by",
    "loglik": "log-likelihood",
    "penalized_loglik": "penalized log-likelihood",
    "corr_total": "correlation with the total",
    "ability_from": "ability from",
    "gain_percent": "gain in percent",
    "with_general": "correlation with general ability",
    "prmse_own": "share predicted by its own responses",
    "prmse_general": "share predicted by the general score",
    "prmse_all": "share predicted by all responses",
    "out_of_time": "share out of time",
    "false_positives": "share who pass wrongly",
    "false_negatives": "share who fail wrongly",
    "n_rapid": "rapid",
    "n_answers": "timed",
    "share_guessers": "share who guessed",
    "share_low_effort": "share with effort under 0.9",
    "threshold_seconds": "threshold, in seconds",
    "accuracy_rapid": "accuracy of the guesses",
    "accuracy_others": "accuracy of the others",
    "explained": "share explained",
    "above": "pass",
    "share_above": "pass rate",
}
#: Each rewrites a whole name, whose first group is then put into words in its turn.
_FORMS = {
    r"(.+)_lower": "{}: 90% interval, from",
    r"(.+)_upper": "to",
    r"(.+)_observed": "{}, observed",
    r"(.+)_link_se": "link error of the {}",
    r"(.+)_se": "standard error of the {}",
    r"(.+)_sd": "{} SD",
    r"(.+)_edf": "{} degrees of freedom",
    r"(.+)_rmsd": "{} misfit",
    r"(.+)_responses_only": "{} from the responses alone",
    r"time_([\d.]+)": "time that {}% meet",
    r"(?:share|p)_?(\d+)": "share in category {}",
    r"reliability_(.+)": "reliability of {}",
    r"precision_(.+)": "mean precision, {}",
    r"smoothing_(.+)": "smoothing parameter: {}",
}


def words(name: str) -> str:
    """Such as "time that 95% meet, observed" for ``time_95_observed``."""
    if name in _WORDS:
        return _WORDS[name]
    for pattern, form in _FORMS.items():
        if match := re.fullmatch(pattern, name):
            return form.format(words(match[1]))
    return name.replace("_", " ")


def heading(name: str) -> str:
    text = words(name)
    return text if text.startswith(("η", "p-")) or text == "to" else text[:1].upper() + text[1:]
