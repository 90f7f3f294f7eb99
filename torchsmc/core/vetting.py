"""Changes to a model that a fit would otherwise ignore in silence."""

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.errors import InferenceWarning, brief, warn
from torchsmc.problems import Problem


def vet(model: Model) -> None:
    name = type(model).__name__
    if ignored := abilities_of(model).ignored_priors:
        cause = (
            f"{name} derives the prior of {ignored[0]!r} from its arguments and other parameters, "
            "so the new entry in its priors is not the prior that a fit uses"
        )
        remedy = "Set it by the model's arguments, or override log_prior and sample_prior"
        warn(Problem("derived-prior", cause, remedy, ignored[0]), InferenceWarning)
    if names := [own for own, value in model.named_parameters() if value.requires_grad]:
        cause = (
            f"{name} has the trainable parameters {brief(names)}, which a fit neither samples nor "
            "trains: they keep their present values"
        )
        remedy = (
            "To sample one, give it a prior and read it from theta, or use Model.from_module. If "
            "they are meant to stay fixed, call model.requires_grad_(False)"
        )
        warn(Problem("trainable-parameter", cause, remedy, names[0]))
