import torch

from asrkit.encoder.config import PretrainedConfig
from asrkit.encoder.pretrained import Encoder, identify


@torch.no_grad()
def test_bfloat16_is_near_float32_and_leaves_the_encoder_as_it_was(random_encoder):
    encoder = Encoder(identify(PretrainedConfig(str(random_encoder)), torch.device("cpu")))
    samples = 0.1 * torch.randn(200, 160, generator=torch.Generator().manual_seed(0))
    exact, reduced = encoder(samples), encoder.in_precision("bfloat16")
    assert 0 < (reduced(samples) - exact).std() < 0.03 * exact.std()
    assert torch.equal(encoder.in_precision("float32")(samples), exact)
    assert reduced is encoder.in_precision("bfloat16") and not encoder.state_dict()
