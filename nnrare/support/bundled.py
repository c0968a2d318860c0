"""Where the bundled networks and the MNIST sample lie, in an installed wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent

MODELS = _ROOT / "models"
DATA = _ROOT / "data"
DEFAULT_MODEL = MODELS / "mlp_20x20.safetensors"
