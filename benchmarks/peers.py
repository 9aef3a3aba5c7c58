"""Stock elastix, ITK v4, greedy and ANTs, each in the best setting that we know for the case."""

import tempfile
from functools import cache

import itk
import numpy as np
from scipy.ndimage import map_coordinates

from itk_regopt.io.images import as_image


def read(name, pixel=itk.F):
    return None if name is None else itk.imread(name, pixel)


def as_simple(image):
    import SimpleITK as sitk

    image = as_image(image)
    simple = sitk.GetImageFromArray(image.array.astype("f4"))
    simple.SetSpacing(image.grid.spacing.tolist())
    simple.SetOrigin(image.grid.origin.tolist())
    simple.SetDirection(image.grid.direction.ravel().tolist())
    return simple


def as_words(**keys):
    return {key: [str(word) for word in np.atleast_1d(value)] for key, value in keys.items()}


def elastix_map(name, resolutions=4, spacing=10.0, **keys):
    """One of elastix's default maps, with keys replaced. It writes no image: neither do we."""
    base = dict(itk.ParameterObject.GetDefaultParameterMap(name, resolutions, spacing))
    return base | as_words(WriteResultImage="false", **keys)


def correlation_bspline(resolutions, spacing):
    return elastix_map(
        "bspline",
        resolutions,
        spacing,
        Registration="MultiResolutionRegistration",
        Metric="AdvancedNormalizedCorrelation",
        Metric0Weight=1,
        Transform="RecursiveBSplineTransform",
        MaximumNumberOfIterations=1000,
    )


def localized_bspline():
    """For shading and sliding: each iteration's correlation is that of one random box."""
    return correlation_bspline(4, 8.0) | as_words(
        UseRandomSampleRegion="true",
        SampleRegionSize=[40] * 12,
        NumberOfSpatialSamples=1024,
        MaximumNumberOfIterations=1500,
        ImagePyramidSchedule=[8, 8, 4, 4, 4, 2, 2, 2, 1, 1, 1, 1],
        GridSpacingSchedule=[4, 3, 2, 1],
        Interpolator="LinearInterpolator",
        ASGDParameterEstimationMethod="DisplacementDistribution",
    )


def groupwise(spacing=20.0, shrink=(1, 1, 1), **keys):
    """`shrink` has a 1 for each axis of space that the pyramid reduces, and else a 0."""
    schedule = [[*np.where(shrink, factor, 1), 0] for factor in (4, 2, 1)]
    return elastix_map(
        "groupwise",
        3,
        spacing,
        MaximumNumberOfIterations=500,
        BSplineInterpolationOrder=1,
        SubtractMean="true",
        ImagePyramidSchedule=np.ravel(schedule),
        ASGDParameterEstimationMethod="DisplacementDistribution",
        MaximumStepLength=0.25,
    ) | as_words(**keys)


def elastix(fixed, moving, maps, masks=(None, None)):
    """Run the maps, and return the finished filter."""
    parameters = itk.ParameterObject.New()
    for one in maps:
        parameters.AddParameterMap(one)
    method = itk.ElastixRegistrationMethod.New(fixed, moving, parameter_object=parameters)
    for mask, give in zip(masks, (method.SetFixedMask, method.SetMovingMask), strict=True):
        if mask is not None:
            give(mask)
    method.SetLogToConsole(False)
    method.Update()
    return method


def elastix_points(method):
    """The result of a run as a map of point arrays."""
    transform = method.GetCombinationTransform()

    def map_points(points):
        alive = method, transform  # the filter owns the transform
        return np.array([alive[1].TransformPoint(point.tolist()) for point in points])

    return map_points


def groupwise_points(method):
    """`map_points(points, source, target)` of a groupwise run. It has no inverse, so we iterate."""
    stack = elastix_points(method)

    def at(points, frame):
        return stack(np.c_[points, np.full(len(points), float(frame))])[:, :-1]

    @cache
    def to_common(points, dim, source):
        points = np.frombuffer(points).reshape(-1, dim)
        common = points.copy()
        for _ in range(30):
            common += points - at(common, source)
        return common

    def map_points(points, source, target):
        return at(to_common(points.tobytes(), points.shape[1], source), target)

    return map_points


def through_field(vectors, grid):
    """Displacements on a grid as a map of point arrays, by linear interpolation."""

    def map_points(points):
        index = grid.index(points).T[::-1]
        parts = np.moveaxis(vectors, -1, 0)
        return points + np.transpose(
            [map_coordinates(p, index, order=1, mode="nearest") for p in parts]
        )

    return map_points


def elastix_field(method):
    """As `elastix_points`, for many points."""
    with tempfile.TemporaryDirectory() as folder:
        maps = method.GetTransformParameterObject()
        field = itk.transformix_deformation_field(
            method.GetMovingImage(), maps, output_directory=folder
        )
    return through_field(itk.array_from_image(field), as_image(method.GetFixedImage()).grid)


def greedy(fixed, moving, affine):
    """Local correlation of radius 2, 100 × 50 × 20 iterations, on SimpleITK images.

    Returns a map of point arrays.
    """
    import SimpleITK as sitk
    from picsl_greedy import Greedy2D, Greedy3D

    def thick(image):  # its pyramid refuses fewer than 16 slices
        more = [max(17 - n, 0) // 2 for n in image.GetSize()]
        return sitk.ZeroFluxNeumannPad(image, more, more)

    fixed, moving = thick(fixed), thick(moving)
    dim, images = fixed.GetDimension(), {"fixed": fixed, "moving": moving}
    tool = Greedy3D() if dim == 3 else Greedy2D()
    shared = f"-threads 2 -V 0 -i fixed moving -m NCC {'x'.join('2' * dim)}"
    if affine:
        tool.execute(
            f"{shared} -a -dof 12 -ia-image-centers -n 100x50x0 -o start", start=None, **images
        )
    tool.execute(
        f"{shared} {'-it start' if affine else ''} -n 100x50x20 -o warp", warp=None, **images
    )

    def map_points(points):
        moved = through_field(sitk.GetArrayFromImage(tool["warp"]), as_image(fixed).grid)(points)
        if not affine:
            return moved
        matrix, flip = np.array(tool["start"]), np.array([-1, -1, 1])[:dim]  # its matrix is in RAS
        return ((moved * flip) @ matrix[:dim, :dim].T + matrix[:dim, dim]) * flip

    return map_points


def ants_syn(fixed, moving, affine):
    """ANTs' SyN with mutual information, 60 × 30 × 3 iterations, as a map of point arrays."""
    import ants
    import SimpleITK as sitk

    images = [
        ants.from_numpy(
            one.array.T.astype("f4"),
            tuple(one.grid.origin),
            tuple(one.grid.spacing),
            np.array(one.grid.direction),
        )
        for one in (fixed, moving)
    ]
    folder = tempfile.TemporaryDirectory()
    kind, start = ("SyN", None) if affine else ("SyNOnly", "Identity")
    found = ants.registration(*images, kind, start, f"{folder.name}/", reg_iterations=(60, 30, 3))

    def map_points(points):
        name = ants.apply_transforms(*images, found["fwdtransforms"], compose=f"{folder.name}/")
        return through_field(sitk.GetArrayFromImage(sitk.ReadImage(name)), fixed.grid)(points)

    return map_points


def itk_v4(fixed, moving, affine):
    """ITK's v4 framework, on SimpleITK images: mean squares on a smoothed dense field.

    Its B-spline is several times slower: see itk_v4.py. Returns a map of point arrays.
    """
    import SimpleITK as sitk

    def run(method, transform, images):
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetInitialTransform(transform)
        method.Execute(*images)

    def shrunk(factor):
        images = (sitk.Clamp(image, sitk.sitkFloat32, -1024) for image in (fixed, moving))
        return [sitk.BinShrink(image, [factor] * 3) for image in images]

    start, field = sitk.AffineTransform(3), sitk.Transform(3, sitk.sitkIdentity)
    if affine:
        start = sitk.CenteredTransformInitializer(fixed, moving, start)
        method = sitk.ImageRegistrationMethod()
        method.SetMetricAsCorrelation()
        method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.01, 100, 0.7, 0)
        run(method, start, shrunk(4))
    for factor, iterations in ((4, 50), (2, 50), (1, 10)):
        small, _ = images = shrunk(factor)
        grid = small.GetSize(), small.GetOrigin(), small.GetSpacing(), small.GetDirection()
        vectors = sitk.TransformToDisplacementField(field, sitk.sitkVectorFloat64, *grid)
        field, method = sitk.DisplacementFieldTransform(vectors), sitk.ImageRegistrationMethod()
        field.SetSmoothingGaussianOnUpdate(3.0, 0.5)
        method.SetMetricAsMeanSquares()
        step = min(small.GetSpacing())
        method.SetOptimizerAsGradientDescent(1, iterations, 0, 10, method.EachIteration, step)
        method.SetMovingInitialTransform(start)
        run(method, field, images)
    return lambda points: np.array(
        [start.TransformPoint(field.TransformPoint(point.tolist())) for point in points]
    )
