"""Train a deep state space model of volatility on minibatches of S&P 500 returns, which come with arch.

A network gives the next log-variance from the present one and the last return. Each sequence is a unit of a panel.
"""

import argparse

import pyro.distributions as dist
import torch
from arch.data import sp500
from torch import nn
from torch.utils.data import DataLoader

from torch_smc2 import Panel, StateSpaceModel, log_likelihood

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short, rough run that takes a few seconds")
parser.add_argument("--device", default="cpu", help="where to train, such as cuda")
parser.add_argument("--output", help="save the trained weights to this file")
args = parser.parse_args()


class DeepVolatility(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.change = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
        self.log_sd = nn.Parameter(torch.tensor(-1.5))

    def expected_change(self, x, last_return):
        inputs = torch.stack(torch.broadcast_tensors(x, last_return * (-x / 2).exp()), -1)
        return 0.1 * self.change(inputs)[..., 0] - 0.05 * x

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x + self.expected_change(x, step.previous_y), self.log_sd.exp())

    def observation(self, x, step):
        return dist.Normal(0.0, (x / 2).exp())


torch.manual_seed(0)
returns = 100 * torch.tensor(sp500.load()["Adj Close"].to_numpy()).log().diff().float()
length, epochs, settings = (10, 2, {"engine": "tensor"}) if args.quick else (50, 15, {})
sequences = returns.unfold(0, length, length)[: 20 if args.quick else None]
training, held_out = sequences.tensor_split([len(sequences) * 4 // 5])

model = DeepVolatility().to(args.device)
optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
for epoch in range(epochs):
    for batch in DataLoader(training, batch_size=16, shuffle=True):
        optimiser.zero_grad()
        loss = -log_likelihood(model, Panel(batch), filter="bootstrap", **settings).mean() / length
        loss.backward()
        optimiser.step()
    with torch.no_grad():
        score = log_likelihood(model, Panel(held_out), filter="bootstrap", seed=0, **settings).mean() / length
    print(f"epoch {epoch}: held-out log-likelihood of a day {score:.3f}")

print(f"With a constant variance it is {dist.Normal(0.0, training.std()).log_prob(held_out).mean():.3f}.")
with torch.no_grad():
    fall, rise = model.expected_change(*torch.tensor([[0.0, 0.0], [-2.0, 2.0]], device=args.device)).exp() - 1
print(f"The variance is expected to change by {fall:+.0%} after a fall of 2%, and by {rise:+.0%} after such a rise.")

if args.output:
    torch.save(model.state_dict(), args.output)
