//! Keyless work that an owner and the cluster share: calling holders, checking fragments and distributing them.
