"""What the user asked for: a scan, and options from a record, from files and from keywords."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from ..base.limits import MEMORY_LIMIT
from ..base.option import Effect, flag_of, unknown_key
from ..files.errors import FileError, reading
from ..scans.formats.raw_scan import RawScan
from ..scans.geometry_file import read_keys, read_metadata
from ..scans.metadata import GEOMETRY_KEYS, OTHER_SPELLINGS, ScanMetadata, in_unit
from ..scans.reading import located
from .findings import Finding
from .settings import ALL_OPTIONS, FOUND, RENAMED, SETTINGS, RunOptions, Settings, names_file
from .store.record import Record, read_record
from .store.stored_job import (
    StoredJob,
    holds_users_code,
    setting_as_json,
    store,
    stored_findings,
    stored_settings,
)

# The completed geometry holds these keys in the form of another.
_STATED_AS = {"detector_offset": "centre", "angles": "arc"}
# A file of settings may spell an option as its flag is spelled.
_KEYWORDS = (
    OTHER_SPELLINGS | RENAMED | {flag_of(name, option)[2:]: name for name, option in ALL_OPTIONS.items()}
)


@dataclass(frozen=True, eq=False)
class Request:
    """It holds only what was stated, which may still say "auto". A `Plan` holds what was made of it."""

    scan: Path | RawScan
    geometry: ScanMetadata = field(default_factory=ScanMetadata)
    settings: Settings = field(default_factory=Settings)
    run_options: RunOptions = field(default_factory=RunOptions)
    #: The options of this call, without those that it inherits from a record.
    newly_stated: tuple[str, ...] = ()
    #: The findings of an earlier plan that still hold.
    reused: Mapping[str, Finding] = field(default_factory=dict)
    #: The record that is repeated, if no option has changed what it found.
    repeated: Record | None = None
    is_in_batch: bool = False
    #: The files that the options were read from.
    option_files: tuple[Path, ...] = ()

    def states(self, key: str) -> bool:
        return any(getattr(self.geometry, name) is not None for name in (key, _STATED_AS.get(key, key)))

    @property
    def memory_limit(self) -> float:
        return self.run_options.memory_limit or MEMORY_LIMIT

    @property
    def device(self) -> str:
        return self.run_options.device or "cpu"

    @property
    def progress(self) -> bool | None:
        """Whether to show progress bars. None leaves that to the terminal."""
        return False if self.run_options.quiet else None

    @property
    def opening_keys(self) -> ScanMetadata:
        """The keys to open the scan with."""
        if not self.reused:
            all_frames = ScanMetadata(bad_flats=(), bad_darks=())
            return replace(all_frames, **self.geometry.stated()) if self.settings.plain else self.geometry
        return ScanMetadata(**{key: self.reused[key].value for key in GEOMETRY_KEYS if key in self.reused})

    @property
    def setting_files(self) -> list[Path]:
        """The mask and the table of shifts, if they are given."""
        return [path for path in (self.settings.mask_file, self.settings.shifts_file) if path is not None]

    @property
    def input_files(self) -> list[Path | None]:
        scan = self.scan if isinstance(self.scan, Path) else None
        return [scan, *self.option_files, *self.geometry.files, *self.setting_files]

    def as_json(self) -> StoredJob:
        scan = str(self.scan) if isinstance(self.scan, Path) else None
        stated = self.settings.stated()
        return store(scan, self.geometry.stated() | stated) | {"stated": list(stated)}

    def updated(self, options: Mapping[str, Any], folder: Path = Path()) -> Self:
        """Return the request with these options in place of its own. None takes a setting back.

        The files that they name are relative to `folder`.
        """
        options = {_KEYWORDS.get(name, name): value for name, value in options.items()}
        for name in options.keys() - ALL_OPTIONS.keys():
            raise unknown_key(name, [known for known in ALL_OPTIONS if known not in FOUND])
        options |= {name: folder / value for name, value in options.items() if names_file(name, value)}
        keys = ScanMetadata.of(
            {name: value for name, value in options.items() if name in GEOMETRY_KEYS}, folder
        )
        request = self.with_geometry(keys)
        checked = {
            name: None if value is None else ALL_OPTIONS[name].kind.check(value, name)
            for name, value in options.items()
            if name not in GEOMETRY_KEYS
        }

        stated = [name for name, value in checked.items() if value is not None]
        return replace(
            request,
            settings=Settings.among(request.settings.stated() | checked),
            run_options=RunOptions.among(request.run_options.stated() | checked),
            newly_stated=tuple(dict.fromkeys([*request.newly_stated, *stated])),
        )

    def with_geometry(self, keys: ScanMetadata) -> Self:
        return replace(
            self,
            geometry=self.geometry.overridden_by(keys),
            settings=Settings.among(in_unit(self.settings.stated(), SETTINGS, self.geometry.unit, keys.unit)),
            newly_stated=tuple(dict.fromkeys([*self.newly_stated, *keys.stated()])),
        )


def make_request(scan: Any, options: Mapping[str, Any]) -> Request:
    """Each overrides the next: keywords, the file `geometry`, the file `settings`, and a record."""
    location, keywords = located(scan, dict(options))
    geometry_file, settings_file = keywords.pop("geometry", None), keywords.pop("settings", None)
    record = None
    if isinstance(location, Path) and location.suffix.lower() == ".json":
        record = read_record(location)
        request = _asked_in(record, location)
    elif isinstance(location, Path):
        request = Request(location.absolute().parent.resolve() / location.name)
    else:
        request = Request(location)
    earlier = request
    if settings_file is not None:
        request = _with_settings_file(request, Path(settings_file))
    if geometry_file is not None:
        request = request.with_geometry(read_metadata(geometry_file))
        request = replace(request, option_files=(*request.option_files, Path(geometry_file)))
    request = request.updated(keywords)
    for name, value in request.settings.stated().items():
        if isinstance(value, str | list) and holds_users_code(name, value):
            raise ValueError(
                f"the earlier run used your own code, which a record never runs; give {name} again "
                f"({'--step on the command line' if name == 'steps' else 'from Python'}). It had {value}"
            )
    return request if record is None else _with_findings_of(record, earlier, request)


def _asked_in(record: Record, path: Path) -> Request:
    asked = record.asked
    if asked["scan"] is None:
        raise FileError(
            path, "its scan was an array in memory; pass that again, with this record as `settings`"
        )
    geometry = ScanMetadata.of(asked["geometry"])
    # The record has the numbers of these tables, so their files need not exist any more.
    for key, more in (("angles", {"angle_unit": "radians"}), ("vectors", {})):
        if isinstance(getattr(geometry, key), str):
            geometry = replace(
                geometry, **ScanMetadata.of({key: record.planned["geometry"][key], **more}).stated()
            )
    # Lengths that were given with no unit are in the file's.
    if geometry.unit is None and record.planned["geometry"].get("unit") not in ("pixel", "unit"):
        geometry = replace(geometry, unit=record.planned["geometry"].get("unit"))
    settings = stored_settings(asked, asked["stated"])
    return Request(Path(record.planned["scan"]), geometry, Settings.among(settings), option_files=(path,))


def _with_settings_file(request: Request, path: Path) -> Request:
    """It is a TOML file of options, or a record, of which only what was asked is taken."""
    request = replace(request, option_files=(*request.option_files, path))
    if path.suffix.lower() == ".json":
        asked = read_record(path).asked
        settings = stored_settings(asked, asked["stated"])
        request = request.with_geometry(ScanMetadata.of(asked["geometry"]))
        return replace(request, settings=Settings.among(request.settings.stated() | settings))
    with reading(path, "a file of settings") as file:
        keys = read_keys(file, "settings")
        tables = keys.pop("geometry") if isinstance(keys.get("geometry"), dict) else {}
        try:
            if "steps" in keys:
                raise ValueError("steps are code, which a file of settings never runs; give them with --step")
            if (name := keys.pop("geometry", None)) is not None:
                beside = file.parent / os.fspath(name)
                request = request.with_geometry(read_metadata(beside if beside.exists() else name))
            return request.updated(tables | keys, file.parent)
        except (ValueError, TypeError) as error:
            raise FileError(file, str(error)) from error


def _with_findings_of(record: Record, earlier: Request, request: Request) -> Request:
    """Reuse what the record found, unless an option has changed that some of it depended on."""
    found = stored_findings(record.planned)
    before = earlier.geometry.stated() | earlier.settings.stated()
    now = request.geometry.stated() | request.settings.stated()

    def is_same(name: str) -> bool:
        """Stating what was found is no change. Asking to find it again is one."""
        new = setting_as_json(name, now.get(name))
        is_kept = new == setting_as_json(name, before.get(name))
        is_as_found = name in found and new == setting_as_json(name, found[name].value)
        return is_as_found or (is_kept and not (new == "auto" and name in request.newly_stated))

    changed = [name for name in before.keys() | now.keys() if name not in FOUND and not is_same(name)]
    if "seed" in changed and request.settings.network is None:
        found.pop("network", None)
    if "tv" in changed:  # These come with a weight that is found.
        changed += {"image_noise", "contrast"} - now.keys()
    if any(ALL_OPTIONS[name].effect is not Effect.NONE for name in changed):
        return request
    reused = {name: finding for name, finding in found.items() if name not in changed}
    return replace(request, reused=with_users_code(reused, request), repeated=record)


def with_users_code(findings: Mapping[str, Finding], request: Request) -> dict[str, Finding]:
    """Return stored findings with the request's own steps and prior in place of their descriptions."""
    own = Settings(steps=request.settings.steps, prior=request.settings.prior).stated()
    return {**findings, **{name: Finding(value, "user") for name, value in own.items()}}
