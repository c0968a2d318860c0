"""Text, plots and the page. What a result needs to print or save itself loads on first use."""

from nnrare.support.lazy import lazy_names

__getattr__ = lazy_names(
    __name__,
    {
        "describe": "report.text",
        "describe_audit": "report.audit_text",
        "describe_comparison": "report.comparison",
        "describe_difference": "report.difference",
        "describe_tail": "report.tails",
        "describe_tolerance": "report.tolerance_text",
        "save_comparison": "report.comparison_files",
        "save_tail_figure": "report.tails",
    },
)
