defaults:
  - _self_
  - task: fit
  - basis: auto
  - latent: gaussian
  - family: normal
  - data: simulated
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

components: [2, 2]
formula: null
smoothing: auto
independent: false
memory: []
link: value
follows: false
flares: false
truncated: false
effect_curves: []
parts: []
mend: false
starts: 4
seed: 0
workers: 1
output: results

hydra:
  # The command writes to `output` itself, so that nothing there is ever overwritten.
  output_subdir: null
  run:
    dir: .
  job:
    chdir: false
  help:
    app_name: jointpp
    template: |
      jointpp: is when or where something was measured related to what was measured?

      Usage: jointpp [OPTION=VALUE ...] [--multirun] [--cfg job]

      Examples
        jointpp                                    fit the built-in simulated example
        jointpp data=file data.path=bids.csv data.subject=auctionid data.point=bidtime \
                data.response=bid data.domain=[0,7] components=[2,3]
        jointpp data=palm data.path=auction.csv    the paper's analysis
        jointpp task=select                        compare numbers of components
        jointpp data=simulated task=predict task.fit=results/fit.safetensors task.history_until=0.4
        jointpp data=pbc task.by=trt task.points=730                         the question that the report answers
        jointpp data=pbc task=contrasts task.by=trt task.points=[365,730]    the effect of treatment
        jointpp data=pbc task=sensitivity task.shifts=[0,0.1,0.2]            if flares brought the visits on
        jointpp task=means task.fit=results/fit.safetensors                  a question for a saved fit
        jointpp experiment=table1 workers=2        a simulation study
        jointpp experiment._target_=mine.study     a study of your own, from mine.py
        jointpp --multirun latent=gaussian,student_t       a sweep, which ends with a table of its runs
        jointpp --config-dir results --config-name config  repeat a run

      Options
        components=[2,2]     for the intensity and the response; or auto, or a share of variance such as 0.9
                             a count for each response is [1,{bili:2,albumin:1}]
                             level is a random intercept, and line an intercept and slope: [0,line]
        'formula=arm*day'    the terms of every part; or of one, as in 'formula.terminal=arm + s(age)'
        smoothing=auto       or cv, or four numbers for [mu,phi,nu,psi]
        independent=false    true fixes the cross-covariance at zero
        memory=gap           the rate depends on the time since the last event; or last, or [gap,last]
        link=value           what a terminal event's hazard depends on; or slope, area, rate, or a list
                             link={bili:[value,slope],albumin:area} for each response
        follows=true         the rate follows the subject's own response; or a list of responses
        flares=true          responses are shifted at unplanned visits; flares=arm lets the shift differ by arm
        truncated=true       subjects had to survive until they entered, as when time is age
        mend=true            apply the remedies of failed checks, until they pass or nothing helps
        effect_curves=[arm]  these covariates' effects are curves, not constants
        'parts=[{_target_:mine.Weight,name:weight}]'     further outcomes, from your own subclasses of Part
        family=normal        or bernoulli, binomial, poisson, negative_binomial, gamma, tweedie, ordinal,
                             student_noise; family.hepato=bernoulli for one response
        starts=4 seed=0      starting points to try, and the seed of everything random
        workers=1            processes, or a Dask scheduler's address, for folds, bootstraps and studies
        output=results       folder for the summary, tables, report and saved fit
        task.bootstrap=0     bootstrap replicates

      Your own file (data=file; CSV, a workbook, Parquet, Stata, SAS, SPSS or R)
        data.path data.subject data.point data.response     required; data.point=[x,y] for places
        data.response=[a,b]  several responses; or, for a long table, data.variable=test; null for none
        data.where.test=[hdl,sbp]     keep only the rows with these values
        data.domain          [low,high], or a map file such as a .shp; data.outside=drop leaves out events beyond it
        data.crs=EPSG:4326 data.window=plot                 longitude and latitude; each subject's own area
        data.subjects data.start data.end data.covariates data.scheduled     follow-up studies
        data.subjects=[people.csv,deaths.csv]               several tables, joined by id
        data.subjects_where.PARAMCD=OS                      keep only these rows of the subjects table
        data.scheduled=first                                or all, or a column: visits that were planned
        data.start=first                                    each subject is at risk from its first event
        data.subject=null                                   all the rows are one survey
        data.trials=examined family=binomial                successes out of trials
        data.cluster=school data.sampling_weights=wt        how the subjects were sampled
        data.incomplete=drop                                leave out the subjects who lack a covariate
        data.varying=[dose]                                 covariates that change from visit to visit
        data.maps=grid.csv or data.maps.depth=depth.tif     covariates of the place, or a calendar
        data.terminal data.censored                         why follow-up ended, such as death
        data.causes=[2] or data.causes={0:death}            the values of data.terminal that are events
        data.last_seen=week                                 the event came between this time and data.end
        data.untransformable=missing                        values that the transform cannot take are missing
        data.words.subject=customer data.words.event=purchase     the nouns in summaries and plots
        data.transform data.time_unit data.origin           log responses, and dates as points; data.origin=born for age

      Groups (choose with GROUP=NAME; add --cfg job to see a choice's options)
      $APP_CONFIG_GROUPS
