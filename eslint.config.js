import js from '@eslint/js';
import tseslint from 'typescript-eslint';

// A folder may import only from the rows below its own.
const layers = [
  ['cli', 'plugin', 'page'],
  ['controller'],
  ['kube', 'status'],
  ['flex', 'csi', 'mover'],
  ['agent', 'backup'],
  ['volume'],
  ['share'],
  ['linux'],
  ['base'],
];

const layerRules = layers.flatMap((row, index) =>
  row.map((folder) => {
    const forbidden = layers
      .slice(0, index + 1)
      .flat()
      .filter((other) => other !== folder);
    const patterns = forbidden.map((other) => ({
      regex: `^(\\.\\./)+${other}/`,
      message: `src/${folder} may import only from the layers below it.`,
    }));
    return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
  }),
);

export default tseslint.config(
  { ignores: ['dist'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: { process: 'readonly', console: 'readonly' } } },
  {
    files: ['src/**/*.{ts,tsx}', 'test/lab/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  // `await using _name` holds a resource to the end of its block.
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { varsIgnorePattern: '^_' }] } },
  {
    files: ['src/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: "ImportDeclaration[source.value='zod'] > ImportSpecifier[imported.name='z']",
          message: 'Write `import * as z`, or every process loads all of zod and its translations.',
        },
      ],
    },
  },
  layerRules,
);
