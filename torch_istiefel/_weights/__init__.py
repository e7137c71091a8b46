"""`IndefiniteStiefel`, and what keeps the constrained weights of a model on their manifolds.

A constraint is a torch parametrization, so the layer stores a parameter P and computes `layer.weight` from it. These
objects take part:

    layer                                      its class is extended by `layer_class.install`
    layer.parametrizations.weight              a `registry.Parametrizations`, which holds P as `original`
    layer.parametrizations.weight[0]           the `IndefiniteStiefel`, which holds the buffers `base` and `format`
    layer.parametrizations.weight[0]._weight   a `Weight` or a `ChartedWeight`, which computes the weight from P

Read `parametrization.py` first, for the public names, and then `weight.py` and `chart.py`, for the forward pass. The
other modules serve those three:

- `layout.py` reads a weight of any shape as n×k matrices, and `initial.py` gives it its first values.
- `stamps.py` detects writes to a tensor, and `tracing.py` supports `torch.compile`, `torch.export` and `torch.func`.
- `registry.py` and `layer_class.py` hook into torch, to learn of loads, moves, forward passes and optimizer steps.
- `checkpoint.py` loads a weight, `record.py` says what a checkpoint is, and `plain.py` has `plain_state_dict`.
- `lineage.py` warns if a chart's parameter is copied without its base.
- `shards.py` reads and writes sharded tensors.

These words have one meaning throughout:

- A matrix is *feasible*, or a *point*, if it meets XᵀAX = J up to rounding. To *normalize* a matrix is to replace it by
  a point with the same span.
- In a *direct* layer, P is the weight. Otherwise a *chart* maps a free P to the weight, around the point `base`.
- A *stamp* is a cheap summary of a tensor that changes when a write to the tensor is noticed.
- A *record* is the content of the buffer `format`: the checkpoint's version, the chart and the constraint.
- A *table* is a weight, such as an embedding's, in which each row is constrained by itself.
- A *master* is an optimizer's single-precision copy of a half-precision weight.
- The *host* is the CPU that runs Python. A *host sync* makes it wait for a device, in order to read a value.
"""
