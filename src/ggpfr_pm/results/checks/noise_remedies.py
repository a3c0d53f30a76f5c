"""What to do about responses that scatter more, or less, than their family allows."""

from ggpfr_pm.problem.problem import Problem

_OF_STUDENT = "Its effects are then those on the typical response, and not on the mean."
_OF_TRANSFORM = "Effects and averages are then those of the {}, and not of the response."
_WIDER = {
    "poisson": "Use family='negativebinomial'.",
    "zero_inflated_poisson": "Use family='zero_inflated_negativebinomial'.",
    "binomial": "Use family='beta_binomial'.",
    "gaussian": f"Use family='t'. {_OF_STUDENT}",
    "gamma": f"Use family='t' on the log of the response. {_OF_TRANSFORM.format('log')}",
    "wald": f"Use family='t' on the log of the response. {_OF_TRANSFORM.format('log')}",
    "beta": f"Use family='t' on the logit of the response. {_OF_TRANSFORM.format('logit')}",
}


_WIDER_PART = {
    "gamma": "Use family='hurdle_lognormal'.",
    "zero-truncated poisson": "Use family='hurdle_negativebinomial'.",
}


def wider(problem: Problem) -> str:
    return (_WIDER_PART if problem.encoder.part else _WIDER).get(
        problem.spec.family.name,
        "No other family has longer tails for such data, so the interval of one response will "
        "sometimes miss by far.",
    )


def narrower(problem: Problem) -> str:
    if not problem.spec.family.is_discrete:
        return f"A few responses inflate the noise. {wider(problem)}"
    of_rates = " on the rates" * (
        problem.spec.offset is not None or problem.spec.family.uses_trials
    )
    return f"The responses vary less than the family allows. Use family='gaussian'{of_rates}."
