# Copy this file to ann_benchmarks/algorithms/jlann/ in a clone of ann-benchmarks.
float:
  any:
    - name: jlann
      module: jlann.integrations.ann_benchmarks
      constructor: Jlann
      docker_tag: ann-benchmarks-jlann
      disabled: false
      base_args: ["@metric"]
      run_groups:
        default:
          args: {}
          query_args: [[0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999]]
