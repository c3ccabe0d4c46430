"""The point nearest (2, 2) with x + y <= 2 and x <= 0.5, found along the barrier path."""

import torch

import torchmm as mm

A = torch.tensor([[-1.0, -1.0], [-1.0, 0.0]], dtype=torch.float64)
offset = torch.tensor([2.0, 0.5], dtype=torch.float64)
distance = mm.LeastSquares(torch.tensor([2.0, 2.0], dtype=torch.float64))

# In one call, from any start.
result = mm.minimize(torch.full((2,), 9.0, dtype=torch.float64), [distance], constraints=[mm.Inequality(A, offset)])
print(f"minimize: x = {result.x[0]:.6f}, y = {result.x[1]:.6f}, gap {result.gap:.1e}")

# In a loop of your own, from a start inside.
x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
barrier = mm.LogBarrier(A, offset, mu=1.0)
optimizer = mm.MM([x], [distance, barrier], direction="newton")
schedule = mm.BarrierSchedule(optimizer, barrier)
while not schedule.finished:
    optimizer.step()
    schedule.step()
print(f"own loop: x = {x[0]:.6f}, y = {x[1]:.6f}, gap {schedule.gap:.1e}")
