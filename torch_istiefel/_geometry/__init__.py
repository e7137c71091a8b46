"""The geometry of {X : XᵀAX = J}: tensors in, tensors out."""
