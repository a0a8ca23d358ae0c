"""The classic decision tree. Its leaves are the only techniques that the core knows by name."""

ROOT = "auxiliary"

BRANCHES = {
    # question: (if yes, if no)
    "auxiliary": ("distribution", "monotone"),
    "distribution": ("sample_given", "conditional_mean"),
    "sample_given": ("stratification", "post-stratification"),
    "conditional_mean": ("conditioning", "mean"),
    "mean": ("control-variates", "monotone"),
    "monotone": ("antithetic", "plain"),
}
