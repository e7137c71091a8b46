"""The lowest excitation energies of water, by time-dependent Hartree–Fock. Needs PySCF.

The response equations are the pencil [[A, B], [B, A]]·x = ω·diag(I, −I)·x. It is definite for a
stable ground state, and its positive-type eigenvalues are the excitation energies.
"""

import numpy as np
import torch
from common import options
from pyscf import gto, tdscf

import torch_istiefel as ist

device = options(__doc__).parse_args().device
molecule = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="cc-pvdz", verbose=0)
response = tdscf.TDHF(molecule.RHF().run(conv_tol=1e-12))
A, B = response.get_ab()
size = A.shape[0] * A.shape[1]
A, B = A.reshape(size, size), B.reshape(size, size)

M = torch.tensor(np.block([[A, B], [B, A]]), device=device)
energies = ist.eigenpairs(M, ist.signature(size, size), positive=5).values.cpu().numpy()
reference = response.kernel(nstates=5)[0]
print("torch_istiefel", *(f"{value:.8f}" for value in energies), "hartree")
print("PySCF         ", *(f"{value:.8f}" for value in reference), "hartree")
print(f"largest difference: {np.abs(energies - reference).max():.1e}")
