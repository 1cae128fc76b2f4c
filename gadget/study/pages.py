"""The templates of this package's pages."""

import jinja2

PAGES = jinja2.Environment(loader=jinja2.PackageLoader("gadget.study", ""), autoescape=True, trim_blocks=True)
