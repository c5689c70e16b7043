"""Joseph's model of a cone beam, in three forms: `plain` torch, `general` rays, and `upright` detectors.

In units of voxels, a ray steps through the planes of voxel centres across its largest component. In each it
interpolates bilinearly, with zeros outside the volume, and it adds that times its length between two planes.
"""
