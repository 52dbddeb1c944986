from pyspark_dslda._messages import Message


class Refusal(ValueError):
    """Bad input, with a message for the user. Raised on a worker, it is re-raised on the driver."""


def ragged(*widths: int) -> Refusal:
    return Refusal(
        f"The rows differ in length: some have {min(widths)} features and some {max(widths)}. "
        "Give every row the same features, for instance with VectorAssembler."
    )


TOO_FEW_TO_HOLD_OUT = Message(
    "With a fold held out, no shard has two classes. Cross-validation needs more rows of each "
    "class: use fewer shards, if there are any, or fit without tuning."
)
