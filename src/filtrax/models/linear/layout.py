"""The axes of the linear model's fields: `n` states, `p` outputs, `k` inputs."""

AXES = {
    "transition": "nn",
    "observation_cov": "pp",
    "process_cov": "nn",
    "observation": "pn",
    "initial_mean": "n",
    "initial_cov": "nn",
    "transition_offset": "n",
    "observation_offset": "p",
    "transition_input": "nk",
    "observation_input": "pk",
}
STEPS_FORWARD = ("transition", "process_cov", "transition_offset")
MAY_VARY = (*STEPS_FORWARD, "observation", "observation_cov", "observation_offset")
