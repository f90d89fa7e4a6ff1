"""Dask Gateway and Kubernetes."""

from unittest.mock import patch

import pytest

from ctds_dask.compute.connect import connect
from tests.compute.clients import cluster_file


@pytest.mark.parametrize(
    ("target", "settings"),
    [
        ("dask_gateway.GatewayCluster", {"kind": "gateway"}),
        ("dask_kubernetes.operator.KubeCluster", {"kind": "kubernetes", "manifest": "cluster.yaml"}),
    ],
)
def test_hosted_clusters_adapt_and_are_closed_on_interrupt(tmp_path, target, settings):
    """Stand-ins with the real classes' signatures."""
    spec = cluster_file(tmp_path, workers={"max": 7}, **settings)
    with patch(target, autospec=True) as kind, patch("distributed.Client"):
        with pytest.raises(KeyboardInterrupt), connect(spec):
            raise KeyboardInterrupt
        kind.return_value.adapt.assert_called_once_with(minimum=1, maximum=7)
        kind.return_value.close.assert_called_once()
