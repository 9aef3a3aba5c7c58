"""Files and foreign objects: images, series, points, meshes, transforms and models."""
