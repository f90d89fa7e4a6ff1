"""Methods of estimation, by their names in a study."""

from ctds_dask.workflow.methods.base import Method
from ctds_dask.workflow.methods.bayes import Bayes, BayesLasso
from ctds_dask.workflow.methods.exact import Exact
from ctds_dask.workflow.methods.lasso import GroupLasso, Lasso, MiGroupLasso
from ctds_dask.workflow.methods.rubin import Rubin

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Rubin, Lasso, GroupLasso, MiGroupLasso, Bayes, BayesLasso, Exact)
}
