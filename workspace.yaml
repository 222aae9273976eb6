load_from:
  - python_module:
      module_name: ssldcm_pipeline.assets.workspace
      location_name: ssldcm
