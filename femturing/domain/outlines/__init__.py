"""From outlines to triangles. These modules load Shapely, so readers import them on first use."""
