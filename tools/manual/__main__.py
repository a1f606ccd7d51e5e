"""Brings the manual's tables and the configs' schema up to date, and builds the site."""

import shutil
from pathlib import Path

import click

from testbed.config.json_schema import SCHEMA_FILE, schema_text
from tools.manual.tables import regenerated

CHECKOUT = Path(__file__).resolve().parents[2]


def stale_files() -> dict[Path, str]:
    """Each with the text that it should have."""
    wanted = {page: regenerated(page.read_text(encoding="utf-8")) for page in CHECKOUT.glob("docs/*.md")}
    wanted[CHECKOUT / "configs" / SCHEMA_FILE] = schema_text()
    return {path: text for path, text in wanted.items() if not path.exists() or path.read_text("utf-8") != text}


@click.command(help=__doc__)
@click.option("--check", is_flag=True, help="Change no page, and fail if one is stale.")
@click.option("--out", type=click.Path(path_type=Path), default=CHECKOUT / "site", help="Default: site/.")
def main(check: bool, out: Path) -> None:
    from sphinx.cmd.build import build_main

    stale = stale_files()
    if check and stale:
        raise click.ClickException(f"run tools/build-docs, since these are stale: {', '.join(map(str, stale))}")
    for path, text in stale.items():
        path.write_text(text, encoding="utf-8")
        click.echo(f"Updated {path.relative_to(CHECKOUT)}")
    options = ["--quiet", "--fail-on-warning", "--fresh-env", "--conf-dir", str(Path(__file__).parent)]
    if build_main([*options, str(CHECKOUT), str(out)]):
        raise click.ClickException("the site has the faults above")
    shutil.copy(out / "README.html", out / "index.html")
    click.echo(f"Open {out / 'index.html'}")


if __name__ == "__main__":
    main(prog_name="tools/build-docs")
