"""Deblur a photon-limited photograph, with a prior of your own in the closure."""

import argparse

import matplotlib.cbook
import matplotlib.pyplot as plt
import torch
from PIL import Image
from torchvision.transforms import v2

import torchmm as mm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("image", nargs="?", default=matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("-o", "--output", default="deblur.png")
arguments = parser.parse_args()

torch.manual_seed(0)
prepare = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.Grayscale(), v2.Resize(256)])
truth = 500 * prepare(Image.open(arguments.image).convert("RGB"))[0].as_subclass(torch.Tensor).to(arguments.device)
blur = mm.Convolution(mm.psf.gaussian(2.0), truth.shape).to(arguments.device)
counts = torch.poisson(blur(truth) + 1)

x = torch.full_like(counts, counts.mean().item(), requires_grad=True)
optimizer = mm.MM([x], [mm.Poisson(counts, blur, background=1.0)], bounds=(0, None))


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    down, across = x.diff(dim=0)[:, :-1], x.diff(dim=1)[:-1]
    loss = 0.008 * (down**2 + across**2 + 25).sqrt().sum()
    loss.backward()
    return loss


for step in range(arguments.steps):
    loss = optimizer.step(closure)
    if step % 10 == 0:
        print(f"step {step:3d}  loss {loss:.1f}")

images = {"truth": truth, "counts": counts, "restored": x.detach()}
figure, axes = plt.subplots(1, 3, figsize=(10, 4.2), layout="constrained")
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image.cpu(), cmap="gray", vmin=0, vmax=500)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(arguments.output)
before, after = (float((image - truth).norm() / truth.norm()) for image in (counts, x.detach()))
print(f"error before {before:.3f}, after {after:.3f}; wrote {arguments.output}")
