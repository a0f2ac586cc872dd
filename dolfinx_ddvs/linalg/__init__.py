"""Dense and sparse linear algebra that knows nothing of meshes or signals."""
