"""Ready models, each short enough to serve as an example. `torchfvi list` names them."""

# torchfvi loads the models as it starts, so it must start before any of them is half imported.
import torchfvi  # noqa: F401
